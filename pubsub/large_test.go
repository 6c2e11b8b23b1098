package pubsub_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// These tests are of calls that are too large for one transaction on a file.

func numberedBatch(n int, channel func(int) string) []pubsub.Publication {
	batch := make([]pubsub.Publication, n)
	for i := range batch {
		batch[i] = pubsub.Publication{Channel: channel(i), Payload: strconv.AppendInt(nil, int64(i), 10)}
	}
	return batch
}

func TestLargeBatchArrivesWholeAndUnbroken(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t), dbtest.Context(t)
	other := dbtest.Open(t, db.Path())
	sub := dbtest.Must(db.PSubscribe(ctx, "c*"))
	member := dbtest.Must(db.Durable("d").Join(ctx, pubsub.WithChannels("c0"), pubsub.WithMaxUnacked(1<<20)))
	batch := numberedBatch(40_000, func(i int) string { return []string{"c0", "c1", "nobody"}[i%3] })
	batch[300].Payload = bytes.Repeat([]byte("x"), 5<<20)

	stop, interloper := make(chan struct{}), make(chan int)
	go func() {
		for n := 0; ; n++ {
			select {
			case <-stop:
				interloper <- n
				return
			default:
				dbtest.Must(other.Publish(ctx, "c9", nil))
			}
		}
	}()
	counts := dbtest.Must(db.PublishBatch(ctx, batch))
	close(stop)
	between := <-interloper
	for i, n := range counts {
		if n != 2-i%3 {
			t.Fatalf("message %d has %d deliveries", i, n)
		}
	}

	msg := dbtest.Must(sub.Poll())
	for ; msg.Channel == "c9"; msg = dbtest.Must(sub.Poll()) {
		between--
	}
	for i, want := range batch {
		if want.Channel == "nobody" {
			continue
		}
		if i > 0 {
			msg = dbtest.Must(sub.Poll())
		}
		if msg.Channel != want.Channel || !bytes.Equal(msg.Payload, want.Payload) {
			t.Fatalf("message %d is %.20q on %s", i, msg.Payload, msg.Channel)
		}
	}
	if left := dbtest.Must(sub.Backlog(ctx)); left != between {
		t.Errorf("%d other messages are left, want %d", left, between)
	}
	for i := 0; i < len(batch); {
		for _, d := range dbtest.Must(member.TryReceiveBatch(ctx, 1000)) {
			if !bytes.Equal(d.Payload, batch[i].Payload) {
				t.Fatalf("delivery %d is %.20q", i, d.Payload)
			}
			i += 3
		}
	}
	dbtest.WantError(t, db.Check(ctx, nil), nil)
}

func TestLargeBatchObeysLimits(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t), dbtest.Context(t)
	subscriber := func(policy pubsub.Overflow) *pubsub.Subscriber {
		sub := dbtest.Must(db.NewSubscriber(ctx, pubsub.WithInboxLimit(1000), pubsub.WithOverflow(policy)))
		dbtest.OK(sub.Subscribe(ctx, "c"))
		return sub
	}
	cut, dropping, batch := subscriber(pubsub.CutOff), subscriber(pubsub.DropOldest), numberedBatch(33_000, func(int) string { return "c" })
	refusing := db.Durable("refusing")
	dbtest.OK(refusing.Create(ctx, pubsub.WithChannels("c"), pubsub.WithMaxBytes(1000), pubsub.WithDurableOverflow(pubsub.Refuse)))
	_, err := db.PublishBatch(ctx, batch)
	dbtest.WantError(t, err, pubsub.ErrFull)
	_, err = cut.Poll()
	dbtest.WantError(t, err, pubsub.ErrNoMessage)

	dbtest.OK(refusing.Delete(ctx))
	if counts := dbtest.Must(db.PublishBatch(ctx, batch)); counts[0] != 1 {
		t.Errorf("%d deliveries, want 1", counts[0])
	}
	_, err = cut.Poll()
	dbtest.WantError(t, err, pubsub.ErrOverflow)
	_, err = dropping.Poll()
	dropped, ok := errors.AsType[*pubsub.DroppedError](err)
	if !ok {
		t.Fatal(err)
	}
	if left := dbtest.Must(dropping.Backlog(ctx)); left > 40 || int(dropped.Count)+left != len(batch) {
		t.Errorf("%d were dropped and %d are left", dropped.Count, left)
	}
	dbtest.WantError(t, db.Check(ctx, nil), nil)
}

func rowsIn(t *testing.T, db *rlite.DB, bucket store.Bucket) (rows int) {
	s := dbtest.Must(store.Open(db.Path(), store.Options{}))
	defer s.Close()
	dbtest.OK(s.Walk(t.Context(), bucket, nil, func(*store.Tx, []byte, []byte) error {
		rows++
		return nil
	}))
	return rows
}

func TestManySubscriptionsComeAndGo(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t), dbtest.Context(t)
	names := make([]string, 10_000)
	for i := range names {
		names[i] = fmt.Sprint("name.", i)
	}
	sub := dbtest.Must(db.Subscribe(ctx, names...))
	dbtest.OK(sub.PSubscribe(ctx, names...))
	publish(t, db, names[9999], "hi", 2)
	info := dbtest.Must(db.Info(ctx)).PubSub
	if n := dbtest.Must(db.NumSub(ctx, names...)); slices.Min(n) != 1 || slices.Max(n) != 1 || len(info.Channels) != len(names) ||
		len(info.Subscribers[0].Patterns) != len(names) || dbtest.Must(db.NumPat(ctx)) != len(names) {
		t.Errorf("the counts are %d to %d, and Info has %d channels", slices.Min(n), slices.Max(n), len(info.Channels))
	}
	dbtest.OK(sub.PUnsubscribe(ctx, names[5000:]...))
	publish(t, db, names[9999], "hi", 1)
	publish(t, db, names[0], "hi", 2)
	dbtest.OK(sub.Close())
	publish(t, db, names[0], "hi", 0)
	testproc.Eventually(t, "its rows are gone", func() bool { return rowsIn(t, db, "subscriptions") == 0 })
}

// Each publish follows a change by another handle, of which its cache of routes must learn.
func TestRoutesFollowChanges(t *testing.T) {
	t.Parallel()
	db, ctx, random := dbtest.New(t), dbtest.Context(t), rand.New(rand.NewPCG(1, 1))
	other := dbtest.Open(t, db.Path())
	var subs [4]*pubsub.Subscriber
	for step := range 1500 {
		i, channel := random.IntN(len(subs)), fmt.Sprint("c", random.IntN(3))
		switch sub := subs[i]; {
		case sub == nil:
			subs[i] = dbtest.Must(other.NewSubscriber(ctx))
		case random.IntN(20) == 0:
			dbtest.OK(sub.Close())
			subs[i] = nil
		default:
			change := []func(context.Context, ...string) error{sub.Subscribe, sub.Unsubscribe, sub.PSubscribe, sub.PUnsubscribe}[random.IntN(4)]
			dbtest.OK(change(ctx, []string{channel, "c*"}[random.IntN(2)]))
		}
		if step%200 == 0 { // the publisher then never sees the segment with the change
			dbtest.OK(other.Checkpoint(ctx))
		}
		want := 0
		for _, sub := range subs {
			if sub != nil {
				want += len(slices.DeleteFunc(sub.Channels(), func(c string) bool { return c != channel }))
				want += len(slices.DeleteFunc(sub.Patterns(), func(p string) bool { return p != channel && p != "c*" }))
			}
		}
		publish(t, db, channel, "", want)
	}
}

func TestSlowPatternIsMatched(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t), dbtest.Context(t)
	slow, channel := "*"+strings.Repeat("a?", 100), strings.Repeat("a", 2000)
	dbtest.Must(db.PSubscribe(ctx, slow+"*", slow+"N*"))
	publish(t, db, channel, "", 1)
	counts := dbtest.Must(db.PublishBatch(ctx, []pubsub.Publication{{Channel: channel + "N"}, {Channel: "a"}, {Channel: channel + "b"}}))
	if !slices.Equal(counts, []int{2, 0, 1}) {
		t.Errorf("the deliveries are %v", counts)
	}
}
