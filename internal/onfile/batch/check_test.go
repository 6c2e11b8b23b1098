package batch_test

import (
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/rlitetest"
)

// openBeneath returns a new database, and a store on the same file that knows no system.
func openBeneath(t *testing.T) (*rlite.DB, *store.Store) {
	db := dbtest.New(t)
	s := dbtest.Must(store.Open(db.Path(), store.Options{}))
	t.Cleanup(func() { dbtest.OK(s.Close()) })
	return db, s
}

func TestCheckFindsAMissingOrMalformedRow(t *testing.T) {
	ctx := dbtest.Context(t)
	db, s := openBeneath(t)
	dbtest.Must(db.Send(ctx, pubsub.Publication{Channel: "c", DedupID: "a", At: time.Now().Add(time.Hour)}))
	for _, bucket := range []store.Bucket{"schedule", "schedule.count", "dedup", "dedup.expiry", "dedup.summary"} {
		var key, value string
		change := func(fn func(*store.Tx)) {
			dbtest.OK(s.Update(ctx, func(tx *store.Tx) error { fn(tx); return nil }))
		}
		change(func(tx *store.Tx) {
			k, v := tx.First(bucket, nil)
			key, value = string(k), string(v)
			tx.Delete(bucket, k)
		})
		dbtest.WantError(t, db.Check(ctx, nil), rlite.ErrCorrupt, string(bucket))
		if value != "" {
			change(func(tx *store.Tx) { tx.Put(bucket, []byte(key), []byte{0xff}) })
			dbtest.WantError(t, db.Check(ctx, nil), rlite.ErrCorrupt, string(bucket))
		}
		change(func(tx *store.Tx) { tx.Put(bucket, []byte(key), []byte(value)) })
		dbtest.OK(db.Check(ctx, nil))
	}
}

// Publishing many messages raises the floor, at which scans of the schedule start.
func TestMessageBelowTheFloorIsPublished(t *testing.T) {
	const many = 100
	ctx, start := dbtest.Context(t), time.Now().Truncate(time.Second)
	clock := rlitetest.NewClock(start)
	db := dbtest.New(t, rlitetest.WithClock(clock))
	dbtest.OK(db.Durable("d").Create(ctx, pubsub.WithChannels("c")))
	for range many {
		dbtest.Must(db.Send(ctx, pubsub.Publication{Channel: "c", At: start.Add(time.Hour)}))
	}
	clock.Advance(time.Hour)
	dbtest.OK(db.Close())

	clock = rlitetest.NewClock(start) // it has been set back
	db = dbtest.Open(t, db.Path(), rlitetest.WithClock(clock))
	dbtest.Must(db.Send(ctx, pubsub.Publication{Channel: "c", At: start.Add(time.Minute)}))
	dbtest.OK(db.Check(ctx, nil))
	clock.Advance(time.Minute)
	if n := dbtest.Must(db.Durable("d").Info(ctx)).Backlog; n != many+1 {
		t.Errorf("%d of %d messages were published", n, many+1)
	}
}

func TestCheckFindsAMessageBelowTheFloor(t *testing.T) {
	ctx := dbtest.Context(t)
	db, s := openBeneath(t)
	dbtest.Must(db.Send(ctx, pubsub.Publication{Channel: "c", At: time.Now().Add(time.Hour)}))
	dbtest.OK(s.Update(ctx, func(tx *store.Tx) error { tx.Put("schedule.count", []byte("floor"), []byte{0xff}); return nil }))
	dbtest.WantError(t, db.Check(ctx, nil), rlite.ErrCorrupt, "below the floor")
	dbtest.OK(s.Update(ctx, func(tx *store.Tx) error { tx.Delete("schedule.count", []byte("floor")); return nil }))
}

func TestExpiredIDsAreReclaimed(t *testing.T) {
	ctx := dbtest.Context(t)
	db, s := openBeneath(t)
	rows := func() (n int) {
		for _, bucket := range []store.Bucket{"dedup", "dedup.expiry", "dedup.summary"} {
			dbtest.OK(s.Walk(ctx, bucket, nil, func(*store.Tx, []byte, []byte) error { n++; return nil }))
		}
		return n
	}
	for i := range 1000 {
		dbtest.Must(db.Send(ctx, pubsub.Publication{DedupID: strconv.Itoa(i), DedupWindow: time.Microsecond}))
	}
	if n := rows(); n > 100 {
		t.Errorf("sending has left %d rows", n)
	}
	var b rlite.Batch
	for i := range rlite.MaxBatchSteps {
		b.Send(pubsub.Publication{DedupID: strconv.Itoa(i), DedupWindow: time.Millisecond})
	}
	dbtest.OK(db.Commit(ctx, &b))
	testproc.Eventually(t, "GC leaves no row", func() bool {
		dbtest.Must(db.GC(ctx))
		return rows() == 0
	})
}

// A batch is refused, but due messages are published in slices small enough for their subscribers.
func TestVeryManySubscribers(t *testing.T) {
	const subscriptions, messages = 800, 256
	ctx, db := dbtest.Context(t), dbtest.New(t)
	for i := range subscriptions {
		dbtest.OK(db.Durable(strconv.Itoa(i)).Create(ctx, pubsub.WithChannels("c")))
	}
	send := func(at time.Time) error {
		var b rlite.Batch
		for range messages {
			b.Send(pubsub.Publication{Channel: "c", At: at})
		}
		return db.Commit(ctx, &b)
	}
	dbtest.WantError(t, send(time.Time{}), rlite.ErrMessageTooLarge, "too many subscribers")
	for delay := 20 * time.Millisecond; errors.Is(send(time.Now().Add(delay)), rlite.ErrMessageTooLarge); { // it was due already
		delay *= 2
	}
	testproc.Eventually(t, "all are published", func() bool { return dbtest.Must(db.Durable("7").Info(ctx)).Backlog == messages })
}
