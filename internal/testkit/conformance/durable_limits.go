package conformance

import (
	"context"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
)

func dropByBytes(t *durableTest) {
	m := t.join(pubsub.WithMaxBytes(2*storedSize), pubsub.WithMaxAttempts(1))
	t.publish("12")
	dbtest.OK(t.receive(m, "1", 1).Nak(t.ctx))
	held := t.receive(m, "2", 1)
	t.publish("345")
	t.counts("backlog 2 unacked 1 retrying 0 parked 0 acked 0 dropped 2")
	t.dropped(m, 2)
	t.receive(m, "4", 1)
	dbtest.OK(held.Ack(t.ctx))
}

func dropByAge(t *durableTest) {
	m := t.join(pubsub.WithMaxAttempts(1))
	t.publish("123")
	dbtest.OK(t.receive(m, "1", 1).Nak(t.ctx))
	dbtest.OK(t.sub.Update(t.ctx, pubsub.WithMaxAge(10*time.Millisecond)))
	testproc.Eventually(t, "all have expired", func() bool { return dbtest.Must(t.sub.Info(t.ctx)).Dropped == 3 })
	dbtest.OK(t.sub.Update(t.ctx, pubsub.WithMaxAge(time.Hour)))
	t.publish("4")
	t.dropped(m, 3)
	t.receive(m, "4", 1)
}

func refuseWhenFull(t *durableTest) {
	m := t.join(pubsub.WithMaxBytes(2*storedSize), pubsub.WithDurableOverflow(pubsub.Refuse))
	plain := dbtest.Must(t.db.Subscribe(t.ctx, "c"))
	t.publish("1")
	_, err := t.db.PublishBatch(t.ctx, []pubsub.Publication{{Channel: "c"}, {Channel: "c"}})
	t.is(err, pubsub.ErrFull)
	t.publish("2")
	for _, want := range []string{"1", "2"} {
		if msg := dbtest.Must(plain.Receive(t.ctx)); string(msg.Payload) != want {
			t.Fatalf("the plain subscriber got %q, want %q", msg.Payload, want)
		}
	}
	t.receive(m, "1", 1)
	dbtest.OK(t.sub.Update(t.ctx, pubsub.WithMaxAge(time.Millisecond)))
	time.Sleep(3 * time.Millisecond)
	_, err = t.db.Publish(t.ctx, "c", nil)
	t.is(err, pubsub.ErrFull)
	t.receive(m, "2", 1) // too old, and not dropped
	t.publish("3")
}

func blockWhenFull(t *durableTest) {
	m := t.join(pubsub.WithMaxBytes(storedSize), pubsub.WithDurableOverflow(pubsub.Block))
	t.publish("1")
	for _, release := range []func(){
		func() { t.receive(m, "1", 1) },
		func() { dbtest.Must(t.sub.Purge(t.ctx)) },
		func() { dbtest.OK(t.sub.Delete(t.ctx)) },
	} {
		published := make(chan error)
		go func() {
			_, err := t.db.Publish(t.ctx, "c", []byte("2"))
			published <- err
		}()
		short, cancel := context.WithTimeout(t.ctx, 20*time.Millisecond)
		_, err := t.db.Publish(short, "c", []byte("x"))
		cancel()
		t.is(err, context.DeadlineExceeded)
		t.counts("backlog 1")
		release()
		dbtest.OK(<-published)
	}
}

func steadyLosses(t *durableTest) {
	m := t.join(pubsub.WithMaxBytes(storedSize))
	for range 3 {
		t.publish("12")
		_, err := m.Receive(t.ctx)
		t.is(err, pubsub.ErrDropped)
		t.publish("3")
		t.receive(m, "3", 1)
	}
	t.dropped(m, 1)
}
