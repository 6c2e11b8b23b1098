package conformance

import (
	"errors"
	"io"
	"strings"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
)

// crash closes c as a deferred call does when its program panics.
func crash(c io.Closer) {
	defer func() { _ = recover() }()
	defer c.Close()
	panic("poison")
}

func releaseIsFree(t *durableTest) {
	m := t.join(pubsub.WithMaxAttempts(1))
	t.publish("1")
	for attempt := 1; attempt <= 10; attempt++ {
		dbtest.OK(t.receive(m, "1", attempt).Release(t.ctx))
	}
	t.counts("unacked 0 retrying 1 parked 0")
}

func closeInPanic(t *durableTest) {
	m, db := t.join(pubsub.WithMaxAttempts(2)), t.open()
	t.publish("1")
	t.receive(m, "1", 1)
	crash(m)
	t.receive(dbtest.Must(db.Durable("jobs").Join(t.ctx)), "1", 2)
	crash(db)
	t.wantParked("1 2 the member was closed during a panic")
}

// A program that returns an error for a message, and closes on its way out.
func endlessCloses(t *durableTest) {
	dbtest.OK(t.sub.Create(t.ctx, pubsub.WithChannels("c"), pubsub.WithMaxAttempts(2)))
	t.publish("1")
	for attempt := 1; attempt <= 5+2; attempt++ {
		m := dbtest.Must(t.sub.Join(t.ctx))
		t.receive(m, "1", attempt)
		dbtest.OK(m.Close())
	}
	t.wantParked("1 7 members kept closing while they held it")
}

// restartUntilDone works through 50 messages, one of which is poison. It restarts a worker that gets
// its messages from receive, and acknowledges them together unless the poison makes it crash.
func (t *durableTest) restartUntilDone(receive func(*pubsub.Member) []pubsub.Delivery) {
	dbtest.OK(t.sub.Create(t.ctx, pubsub.WithChannels("c"), pubsub.WithMaxAttempts(1)))
	t.publish(strings.Repeat("-", 17) + "!" + strings.Repeat("-", 32))
	for range 4 {
		m := dbtest.Must(t.sub.Join(t.ctx))
		for batch := receive(m); len(batch) > 0; batch = receive(m) {
			poisoned := false
			for _, d := range batch {
				poisoned = poisoned || d.Payload[0] == '!'
			}
			if poisoned {
				crash(m)
				break
			}
			dbtest.OK(m.Ack(t.ctx, batch...))
		}
	}
	t.counts("backlog 0 unacked 0 retrying 0 parked 1 acked 49")
}

// ready returns what the member can receive without waiting, in one call.
func (t *durableTest) ready(m *pubsub.Member) []pubsub.Delivery {
	batch, err := m.TryReceiveBatch(t.ctx, 100)
	if !errors.Is(err, pubsub.ErrNoMessage) {
		dbtest.OK(err)
	}
	return batch
}

// allReady is ready, repeated for as long as that gives anything.
func (t *durableTest) allReady(m *pubsub.Member) (all []pubsub.Delivery) {
	for batch := t.ready(m); len(batch) > 0; batch = t.ready(m) {
		all = append(all, batch...)
	}
	return all
}

func poisonInBatch(t *durableTest) {
	t.restartUntilDone(t.ready)
	t.wantParked("! 2 the member was closed during a panic")
}

// A worker that takes all it can get holds the suspects together, until they are isolated.
func poisonInPool(t *durableTest) {
	t.restartUntilDone(t.allReady)
	t.wantParked("! 3 the member was closed during a panic")
}

func hangInBatch(t *durableTest) {
	hung, other := t.join(pubsub.WithMaxAttempts(1), pubsub.WithAckDeadline(time.Millisecond)), t.join()
	t.publish("!23")
	if batch := t.ready(hung); len(batch) != 3 {
		t.Fatalf("got %d messages", len(batch))
	}
	t.receive(hung, "!", 2)
	testproc.Eventually(t.T, "the culprit is parked", func() bool { return len(t.parked()) > 0 })
	t.wantParked("! 2 the acknowledgement deadline passed")
	t.wantReady(other, "2 3")
}
