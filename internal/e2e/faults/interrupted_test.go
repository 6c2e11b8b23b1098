package faults

import (
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// In these tests something happens between two steps of one call. They set the failpoint, which the
// whole process shares, and so are not parallel.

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
