package conformance

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func nakAndPark(t *durableTest) {
	m := t.join(pubsub.WithMaxAttempts(2))
	t.publish("12")
	var ids []uint64
	for _, payload := range []string{"1", "2"} {
		first := t.receive(m, payload, 1)
		dbtest.OK(first.Nak(t.ctx))
		second := t.receive(m, payload, 2)
		if t.is(first.Ack(t.ctx), pubsub.ErrNotHeld); second.ID != first.ID || !second.Time.Equal(first.Time) {
			t.Errorf("%+v came back as %+v", first, second)
		}
		dbtest.OK(second.Nak(t.ctx))
		ids = append(ids, first.ID)
	}
	t.nothingFor(m)
	t.counts("unacked 0 retrying 0 parked 2")
	var got string
	for d, err := range t.sub.Parked(t.ctx) {
		dbtest.OK(err)
		got += fmt.Sprintln(d.ID, string(d.Payload), d.Attempt)
		t.is(d.Ack(t.ctx), pubsub.ErrNotHeld)
	}
	if want := fmt.Sprintf("%d 1 2\n%d 2 2\n", ids[0], ids[1]); got != want {
		t.Errorf("parked: %q, want %q", got, want)
	}
	_, err := t.sub.Retry(t.ctx, ids[0], ids[1]+1)
	t.is(err, pubsub.ErrNotFound)
	one := dbtest.Must(t.sub.Retry(t.ctx, ids[1], ids[1]))
	dbtest.OK(t.receive(m, "2", 3).Nak(t.ctx))
	t.receive(m, "2", 4)
	rest := dbtest.Must(t.sub.Retry(t.ctx))
	if t.receive(m, "1", 3); one != 1 || rest != 1 {
		t.Errorf("retried %d and %d, want 1 and 1", one, rest)
	}
}

func nakWithDelay(t *durableTest) {
	m := t.join()
	t.publish("123")
	dbtest.OK(t.receive(m, "1", 1).NakAfter(t.ctx, time.Hour))
	second, start := t.receive(m, "2", 1), time.Now()
	t.receive(m, "3", 1)
	dbtest.OK(second.NakAfter(t.ctx, 50*time.Millisecond))
	if t.receive(m, "2", 2); time.Since(start) < 49*time.Millisecond {
		t.Error("the message came back early")
	}
	t.counts("retrying 1")
}

func maxUnacked(t *durableTest) {
	m := t.join(pubsub.WithMaxUnacked(2))
	t.publish("123")
	held := dbtest.Must(m.ReceiveBatch(t.ctx, 3))
	if t.nothingFor(m); len(held) != 2 {
		t.Fatalf("it holds %d", len(held))
	}
	acked := make(chan error)
	time.AfterFunc(10*time.Millisecond, func() { acked <- held[1].Ack(t.ctx) })
	t.receive(m, "3", 1)
	dbtest.OK(<-acked)
}

func membersShare(t *durableTest) {
	const total = 1500
	ctx, cancel := context.WithCancel(t.ctx)
	defer cancel()
	var seen [total]atomic.Int32
	var done atomic.Int32
	var wg sync.WaitGroup
	for range 3 {
		m := t.join(pubsub.WithMaxUnacked(4))
		wg.Go(func() {
			for d, err := range m.Messages(ctx) {
				if err == nil {
					seen[dbtest.Must(strconv.Atoi(string(d.Payload)))].Add(1)
					if dbtest.OK(d.Ack(t.ctx)); done.Add(1) == total {
						cancel()
					}
				}
			}
		})
	}
	for i := range total {
		dbtest.Must(t.db.Publish(t.ctx, "c", []byte(strconv.Itoa(i))))
	}
	wg.Wait()
	for i := range seen {
		if n := seen[i].Load(); n != 1 {
			t.Fatalf("message %d came %d times", i, n)
		}
	}
	t.counts("backlog 0 unacked 0 retrying 0 parked 0 acked 1500")
}

func closingGivesBack(t *durableTest) {
	first, db := t.join(pubsub.WithMaxAttempts(1)), t.open()
	second := dbtest.Must(db.Durable("jobs").Join(t.ctx))
	t.publish("123")
	held := t.receive(first, "1", 1)
	t.receive(second, "2", 1)
	dbtest.OK(errors.Join(db.Close(), first.Close(), first.Close()))
	t.is(held.Ack(t.ctx), rlite.ErrClosed)
	third := t.join()
	t.receive(third, "1", 2)
	t.receive(third, "2", 2)
	t.receive(third, "3", 1)
}

func ackDeadline(t *durableTest) {
	hung, other := t.join(pubsub.WithAckDeadline(30*time.Millisecond)), t.join()
	t.publish("1")
	late := t.receive(hung, "1", 1)
	again := t.receive(other, "1", 2)
	t.is(late.Ack(t.ctx), pubsub.ErrNotHeld)
	t.is(late.Extend(t.ctx), pubsub.ErrNotHeld)
	dbtest.OK(again.Ack(t.ctx))

	t.publish("2") // late even though nobody has taken it yet
	late = t.receive(hung, "2", 1)
	time.Sleep(35 * time.Millisecond)
	t.is(late.Ack(t.ctx), pubsub.ErrNotHeld)
}

// A delivery that is extended outlasts its first deadline. If the machine stalls for a
// whole deadline it is rightly lost, and the test starts again with a longer one.
func extend(t *durableTest) {
	for deadline := 200 * time.Millisecond; ; deadline *= 2 {
		m := t.join(pubsub.WithAckDeadline(deadline))
		t.publish("1")
		renewed := time.Now()
		d := t.receive(m, "1", 1)
		var err error
		for received := time.Now(); err == nil; time.Sleep(deadline / 20) {
			asked := time.Now()
			if err = d.Extend(t.ctx); err == nil && asked.Sub(received) > deadline {
				return
			} else if err == nil {
				renewed = asked
			} else if t.is(err, pubsub.ErrNotHeld); time.Since(renewed) < deadline-time.Millisecond {
				t.Fatalf("lost %v after it was extended by %v", time.Since(renewed), deadline)
			}
		}
		dbtest.OK(errors.Join(m.Close(), t.sub.Delete(t.ctx)))
	}
}

func memberWaitsEnd(t *durableTest) {
	ends := func(m *pubsub.Member, end func() error, want error) {
		errs := make(chan error)
		go func() {
			_, err := m.Receive(t.ctx)
			errs <- err
		}()
		t.nothingFor(m)
		dbtest.OK(end())
		t.is(<-errs, want)
	}
	m, db := t.join(), t.open()
	ends(m, m.Close, rlite.ErrClosed)
	ends(dbtest.Must(db.Durable("jobs").Join(t.ctx)), db.Close, rlite.ErrClosed)
	ends(t.join(), func() error { return t.sub.Delete(t.ctx) }, pubsub.ErrNotFound)
}

func lateAfterRetry(t *durableTest) {
	m := t.join(pubsub.WithMaxAttempts(1))
	t.publish("1")
	old := t.receive(m, "1", 1)
	dbtest.OK(old.Nak(t.ctx))
	dbtest.Must(t.sub.Retry(t.ctx))
	again := t.receive(m, "1", 2)
	t.is(old.Nak(t.ctx), pubsub.ErrNotHeld)
	ended, cancel := context.WithCancel(t.ctx)
	cancel()
	dbtest.OK(again.Ack(ended))
}

func closingIsNoFailure(t *durableTest) {
	m := t.join(pubsub.WithMaxAttempts(2))
	t.publish("1")
	for attempt := 1; attempt <= 3; attempt++ {
		restarted := t.join()
		t.receive(restarted, "1", attempt)
		dbtest.OK(restarted.Close())
	}
	dbtest.OK(t.receive(m, "1", 4).Nak(t.ctx))
	dbtest.OK(t.receive(m, "1", 5).Nak(t.ctx))
	t.counts("retrying 0 parked 1")
}
