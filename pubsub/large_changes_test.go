package pubsub_test

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// In these tests subscriptions change while a large call is between two of its transactions.

// whenBlocked returns a context under which a publish runs change when it first has to wait.
func whenBlocked(t *testing.T, change func()) context.Context {
	var ran atomic.Bool
	t.Cleanup(func() {
		if !ran.Load() {
			t.Error("the publish did not wait")
		}
	})
	return store.WithWaitHook(dbtest.Context(t), func() {
		if !ran.Swap(true) {
			change()
		}
	})
}

// fullDurable returns a subscription of a channel that makes publishers wait.
func fullDurable(t *testing.T, db *rlite.DB, channel string) *pubsub.Durable {
	d := db.Durable("full")
	dbtest.OK(d.Create(t.Context(), pubsub.WithChannels(channel), pubsub.WithMaxBytes(1000), pubsub.WithDurableOverflow(pubsub.Block)))
	dbtest.Must(db.Publish(t.Context(), channel, make([]byte, 900)))
	return d
}

func TestLeavingAChannelFreesABlockedBatch(t *testing.T) {
	t.Parallel()
	for _, size := range []int{100, 40_000} {
		db, batch := dbtest.New(t), numberedBatch(size, func(int) string { return "c" })
		d := fullDurable(t, db, "c")
		dbtest.Must(db.PublishBatch(whenBlocked(t, func() { dbtest.OK(d.Update(t.Context(), pubsub.WithChannels("other"))) }), batch))

		sub := limited(t, db, pubsub.Block, 1)
		publish(t, db, "c", "x", 1)
		dbtest.Must(db.PublishBatch(whenBlocked(t, func() { dbtest.OK(sub.Unsubscribe(t.Context())) }), batch))
	}
}

// The publisher is woken by the first transaction of the change, and has to be woken by the one that
// removes its channel too.
func TestLongUpdateFreesABlockedPublisher(t *testing.T) {
	t.Parallel()
	db, names := dbtest.New(t), make([]string, 20_000)
	for i := range names {
		names[i] = fmt.Sprint("new", i)
	}
	d := fullDurable(t, db, "old")
	var updating sync.WaitGroup
	defer updating.Wait()
	ctx := whenBlocked(t, func() { updating.Go(func() { dbtest.OK(d.Update(t.Context(), pubsub.WithChannels(names...))) }) })
	dbtest.Must(dbtest.Open(t, db.Path()).Publish(ctx, "old", make([]byte, 900)))
}

func TestNewSubscriptionGetsAllOfALargeBatchOrNone(t *testing.T) {
	t.Parallel()
	batch := numberedBatch(200_000, func(int) string { return "jobs" })
	for step := range 3 {
		db := dbtest.New(t)
		d := dbtest.Open(t, db.Path()).Durable("d")
		ctx := dbtest.BeforeTransaction(t.Context(), step+1, func() { dbtest.OK(d.Create(t.Context(), pubsub.WithChannels("jobs"))) })
		dbtest.Must(db.PublishBatch(ctx, batch))
		if got := dbtest.Must(d.Info(t.Context())).Backlog; got != 0 && got != int64(len(batch)) {
			t.Errorf("created before transaction %d, it has %d of %d messages", step+1, got, len(batch))
		}
	}
}

func TestLargeBatchGoesByTheChannelsAtItsCommit(t *testing.T) {
	t.Parallel()
	const each = 12_000
	batch := numberedBatch(3*each, func(i int) string { return "abc"[i%3:][:1] })
	for _, channels := range [][]string{{"b"}, {"b", "c"}} {
		db := dbtest.New(t)
		d, full := db.Durable("d"), fullDurable(t, db, "c")
		dbtest.OK(d.Create(t.Context(), pubsub.WithChannels("a")))
		dbtest.Must(db.PublishBatch(whenBlocked(t, func() {
			dbtest.OK(d.Update(t.Context(), pubsub.WithChannels(channels...)))
			dbtest.Must(full.Purge(t.Context()))
		}), batch))
		if got, want := dbtest.Must(d.Info(t.Context())).Backlog, int64(each*len(channels)); got != want {
			t.Errorf("moved to %v, it has %d messages, want %d", channels, got, want)
		}
	}
}
