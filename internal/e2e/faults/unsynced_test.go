package faults

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// failEachSync runs test with its first sync failing, then its second, and so on. Only the syncs during
// call count. call's handle has SyncAlways, and db has not.
func failEachSync(t *testing.T, test func(db *rlite.DB, failing func(call func(*rlite.DB)))) {
	t.Helper()
	for step, reached := int32(1), true; reached; step++ {
		db := dbtest.New(t, rlite.WithLogger(quiet))
		test(db, func(call func(*rlite.DB)) {
			syncing := dbtest.Open(t, db.Path(), rlite.WithSync(rlite.SyncAlways), rlite.WithLogger(quiet))
			var syncs atomic.Int32
			defer failpoint.Set(nil)
			failpoint.Set(func(name string) error {
				if name == "journal.sync" && syncs.Add(1) == step {
					return syscall.EIO
				}
				return nil
			})
			call(syncing)
			reached = syncs.Load() >= step
		})
	}
}

func TestGetLosesNothingToAFailedSync(t *testing.T) {
	ctx := dbtest.Context(t)
	for _, count := range []int{1, 40_000} {
		failEachSync(t, func(db *rlite.DB, failing func(func(*rlite.DB))) {
			q := db.Queue("q")
			dbtest.OK(q.Create(ctx, 0))
			dbtest.Must(q.PutBatch(ctx, make([][]byte, count)))
			failing(func(syncing *rlite.DB) {
				items, err := syncing.Queue("q").GetBatch(ctx, count)
				if left := dbtest.Must(q.Len(ctx)); len(items)+left != count {
					t.Errorf("GetBatch gives %d of %d items and %v, and leaves %d", len(items), count, err, left)
				}
			})
		})
	}
}

func TestNextLosesNothingToAFailedSync(t *testing.T) {
	ctx := dbtest.Context(t)
	failEachSync(t, func(db *rlite.DB, failing func(func(*rlite.DB))) {
		dbtest.Must(db.PriorityQueue("p").Update(ctx, 1, 1))
		failing(func(syncing *rlite.DB) {
			if _, err := syncing.PriorityQueue("p").Next(ctx); err != nil && dbtest.Must(db.PriorityQueue("p").Len(ctx)) == 0 {
				t.Errorf("the item is gone after %v", err)
			}
		})
	})
}

// Nobody could confirm or release what a failed call has left held.
func TestFailedSyncLeavesNothingHeld(t *testing.T) {
	ctx := dbtest.Context(t)
	for name, take := range map[string]func(*rlite.DB) error{
		"queue":    func(db *rlite.DB) error { _, err := db.Queue("q").TryReserve(ctx, 1); return err },
		"priority": func(db *rlite.DB) error { _, err := db.PriorityQueue("p").TryReserve(ctx); return err },
		"durable": func(db *rlite.DB) error {
			m, err := db.Durable("d").Join(ctx)
			if err == nil {
				_, err = m.TryReceive(ctx)
			}
			return err
		},
	} {
		failEachSync(t, func(db *rlite.DB, failing func(func(*rlite.DB))) {
			dbtest.OK(errors.Join(db.Queue("q").Create(ctx, 0), db.Queue("q").Put(ctx, nil), db.Durable("d").Create(ctx, pubsub.WithChannels("c"))))
			dbtest.Must(db.PriorityQueue("p").Update(ctx, 1, 1))
			dbtest.Must(db.Publish(ctx, "c", nil))
			failing(func(syncing *rlite.DB) {
				if err := take(syncing); err != nil && take(db) != nil {
					t.Errorf("%s: the item is still held after %v", name, err)
				}
			})
		})
	}
}

func TestPutBatchCountsWhatAFailedSyncLeaves(t *testing.T) {
	ctx := dbtest.Context(t)
	for _, count := range []int{2, 10_001} {
		failEachSync(t, func(db *rlite.DB, failing func(func(*rlite.DB))) {
			dbtest.OK(db.Queue("q").Create(ctx, 0))
			failing(func(syncing *rlite.DB) {
				n, err := syncing.Queue("q").PutBatch(ctx, make([][]byte, count))
				if has := dbtest.Must(db.Queue("q").Len(ctx)); has != n || (has > 0) != saysCommitted(err) {
					t.Errorf("PutBatch gives %d and %v, and has put %d", n, err, has)
				}
			})
		})
	}
}

func saysCommitted(err error) bool { return err == nil || strings.Contains(err.Error(), "committed") }

// Staging, and reserving ids, are commits too.
func TestOnlyAPublishedMessageIsCalledCommitted(t *testing.T) {
	ctx := dbtest.Context(t)
	for _, size := range []int{1, 4<<20 + 1} {
		failEachSync(t, func(db *rlite.DB, failing func(func(*rlite.DB))) {
			dbtest.OK(db.Durable("d").Create(ctx, pubsub.WithChannels("c")))
			failing(func(syncing *rlite.DB) {
				_, err := syncing.Publish(ctx, "c", make([]byte, size))
				if has := dbtest.Must(db.Durable("d").Info(ctx)).Backlog; (has > 0) != saysCommitted(err) {
					t.Errorf("Publish of %d bytes gives %v, and has published %d", size, err, has)
				}
			})
		})
	}
}

func TestCancelledUnsubscribeAgreesWithChannels(t *testing.T) {
	t.Parallel()
	db, ctx, names := dbtest.New(t), dbtest.Context(t), make([]string, 5000)
	for i := range names {
		names[i] = fmt.Sprint(i)
	}
	sub := dbtest.Must(db.Subscribe(ctx, names...))
	giveUp, cancel := context.WithCancel(ctx)
	defer cancel()
	err := sub.Unsubscribe(dbtest.BeforeTransaction(giveUp, 3, cancel))
	if has, says := len(dbtest.Must(db.Channels(ctx))), len(sub.Channels()); has != says {
		t.Errorf("after %v the subscriber has %d channels, and lists %d", err, has, says)
	}
}
