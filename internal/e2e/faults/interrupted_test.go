package faults

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// In these tests something happens between two steps of one call. Those that set the failpoint, which
// the whole process shares, are not parallel.

func largeBatchOn(channel string) []pubsub.Publication {
	batch := make([]pubsub.Publication, 100_000)
	for i := range batch {
		batch[i].Channel = channel
	}
	return batch
}

// A failed commit leaves a change of names unfinished. It would go on in the middle of the batch.
func TestLargeBatchIsWholeBesideAnUnfinishedUpdate(t *testing.T) {
	db, ctx, batch, names := dbtest.New(t), dbtest.Context(t), largeBatchOn("old"), make([]string, 300)
	for i := range names {
		names[i] = fmt.Sprint("new", i)
	}
	d := dbtest.Open(t, db.Path()).Durable("d")
	dbtest.OK(d.Create(ctx, pubsub.WithChannels("old")))
	var edited, failed, resumed atomic.Bool
	var resuming sync.WaitGroup
	defer failpoint.Set(nil)
	failpoint.Set(func(step string) error {
		switch {
		case step == "durable.edited":
			edited.Store(true)
		case step == "commit.written" && edited.Load() && !failed.Swap(true):
			return syscall.EIO
		case step == "batch.slice" && !resumed.Swap(true):
			resuming.Go(func() { dbtest.Must(d.Info(ctx)) })
		}
		return nil
	})
	dbtest.WantError(t, d.Update(ctx, pubsub.WithChannels(names...)), syscall.EIO)
	counts := dbtest.Must(db.PublishBatch(ctx, batch))
	resuming.Wait()
	if got, want := dbtest.Must(d.Info(ctx)).Backlog, int64(counts[0]*len(batch)); got != want {
		t.Errorf("the subscription has %d messages, want %d", got, want)
	}
}

func TestLargeBatchIsDeliveredThoughItsSyncFails(t *testing.T) {
	db, ctx, batch := dbtest.New(t, rlite.WithSync(rlite.SyncAlways), rlite.WithLogger(quiet)), dbtest.Context(t), largeBatchOn("c")
	sub := dbtest.Must(db.Subscribe(ctx, "c"))
	var committing atomic.Bool
	defer failpoint.Set(nil)
	failpoint.Set(func(step string) error {
		if step == "batch.committing" {
			committing.Store(true)
		} else if step == "journal.sync" && committing.Swap(false) {
			return syscall.EIO
		}
		return nil
	})
	_, err := db.PublishBatch(ctx, batch)
	dbtest.WantError(t, err, syscall.EIO, "committed")
	for left := len(batch); left > 0; {
		left -= len(dbtest.Must(sub.ReceiveBatch(ctx, left)))
	}
}

// Recovery skips a segment that has only entries for inboxes. If a checkpoint had written those entries
// and not yet their bodies, the file keeps them as garbage.
func TestCrashBetweenAnInboxAndItsBodies(t *testing.T) {
	db, ctx, crashed := dbtest.New(t, rlite.WithJournalSize(64<<20)), dbtest.Context(t), newPath(t)
	dbtest.Must(db.Subscribe(ctx, "c"))
	dbtest.OK(db.Checkpoint(ctx))
	for range 500 { // more than recovery's commit deletes
		dbtest.Must(db.Publish(ctx, "c", make([]byte, 16<<10)))
	}
	for range 30 {
		dbtest.Must(db.Publish(ctx, "c", make([]byte, 1<<20)))
	}
	crash := sync.OnceFunc(func() {
		for _, suffix := range []string{"", "-journal"} {
			dbtest.OK(os.WriteFile(crashed+suffix, dbtest.Must(os.ReadFile(db.Path()+suffix)), 0o600))
		}
	})
	defer failpoint.Set(nil)
	failpoint.Set(func(step string) error {
		if step == "fold.partial" {
			crash()
		}
		return nil
	})
	dbtest.OK(db.Checkpoint(ctx))
	dbtest.Must(os.Stat(crashed)) // or else the checkpoint took only one commit

	var log bytes.Buffer
	recovered := dbtest.Open(t, crashed, rlite.WithLogger(slog.New(slog.NewTextHandler(&log, nil))))
	if dbtest.WantError(t, recovered.Check(ctx, nil), nil); log.Len() > 0 {
		t.Errorf("recovery warns: %s", &log)
	}
}

// Close syncs the commit. A Get that then failed would lose its item.
func TestCloseBetweenACommitAndItsSync(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	q, closing := db.Queue("q"), dbtest.Open(t, db.Path(), rlite.WithSync(rlite.SyncAlways))
	dbtest.OK(q.Create(ctx, 0))
	for range 4 { // a closed journal reads as synced until the segments' numbers have wrapped
		dbtest.OK(errors.Join(q.Put(ctx, []byte("item")), db.Checkpoint(ctx)))
	}
	dbtest.Must(closing.Queue("q").Get(ctx)) // which reserves ids
	var closed atomic.Bool
	defer failpoint.Set(nil)
	failpoint.Set(func(step string) error {
		if step == "commit.unlocked" && !closed.Swap(true) {
			dbtest.OK(closing.Close())
		}
		return nil
	})
	if item, err := closing.Queue("q").Get(ctx); string(item) != "item" || !closed.Load() {
		t.Errorf("Get gives %q and %v, and closed is %v", item, err, closed.Load())
	}
}

// A large item is reserved, read and confirmed in three steps.
func TestCloseInTheMiddleOfAGetNeitherLosesNorRepeats(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t), dbtest.Context(t)
	q := db.Queue("q")
	dbtest.OK(q.Create(ctx, 0))
	for step := 1; step <= 8; step++ {
		dbtest.OK(q.Put(ctx, make([]byte, store.MaxLockedRead+1)))
		closing := dbtest.Open(t, db.Path())
		_, err := closing.Queue("q").TryGet(dbtest.BeforeTransaction(ctx, step, func() { dbtest.OK(closing.Close()) }))
		if dbtest.OK(closing.Close()); err != nil {
			dbtest.Must(q.Get(ctx))
		}
		dbtest.Must(db.GC(ctx))
		if _, err := q.TryGet(ctx); !errors.Is(err, queue.ErrEmpty) {
			t.Fatalf("after a Close before step %d the item is there twice: %v", step, err)
		}
	}
}

// The first waiter is granted a slot that is removed and restored before it wakes. It then queues again,
// in two transactions, and may give up between them.
func TestWaiterThatGivesUpLeavesNobodyAsleep(t *testing.T) {
	t.Parallel()
	for step := 1; step <= 4; step++ {
		db, ctx := dbtest.New(t), dbtest.Context(t)
		m := db.PersistentMutex("m")
		dbtest.OK(m.Enable(ctx))
		held := dbtest.Must(m.Acquire(ctx))
		second, secondWaits := make(chan error, 1), make(chan struct{})
		giveUp, cancel := context.WithCancel(ctx)
		first := dbtest.BeforeTransaction(giveUp, -1, cancel)
		beforeWaking := sync.OnceFunc(func() {
			go func() {
				_, err := dbtest.Open(t, db.Path()).PersistentMutex("m").Acquire(store.WithWaitHook(ctx, sync.OnceFunc(func() { close(secondWaits) })))
				second <- err
			}()
			<-secondWaits
			dbtest.OK(errors.Join(held.Release(ctx), m.Disable(ctx), m.Enable(ctx)))
			first.Rearm(step)
		})
		if got, err := dbtest.Open(t, db.Path()).PersistentMutex("m").Acquire(store.WithWaitHook(first, beforeWaking)); err == nil {
			dbtest.OK(got.Release(ctx))
		}
		if err := <-second; err != nil {
			t.Fatalf("with the first gone before step %d, the second gets %v", step, err)
		}
		cancel()
	}
}
