package conformance

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// replySize is what a one-byte message on the channel "c" takes of an inbox.
const replySize = int64(len("*3\r\n$7\r\nmessage\r\n$1\r\nc\r\n$1\r\nx\r\n"))

func (t pubSubTest) limited(db *rlite.DB, policy pubsub.Overflow, messages int64) *pubsub.Subscriber {
	sub := dbtest.Must(db.NewSubscriber(t.ctx, pubsub.WithInboxLimit(messages*replySize), pubsub.WithOverflow(policy)))
	dbtest.OK(sub.Subscribe(t.ctx, "c"))
	return sub
}

func batchOf(payloads string) (batch []pubsub.Publication) {
	for i := range payloads {
		batch = append(batch, pubsub.Publication{Channel: "c", Payload: []byte(payloads[i : i+1])})
	}
	return batch
}

func (t pubSubTest) cutOff() {
	slow, other := t.limited(t.db, pubsub.CutOff, 2), dbtest.Must(t.db.Subscribe(t.ctx, "c"))
	t.publish("c", "1", 2)
	t.publish("c", "2", 2)
	dbtest.Must(t.poll(slow))
	t.publish("c", "3", 2)
	dbtest.Must(t.db.Publish(t.ctx, "c", []byte("4")))
	testproc.Eventually(t, "the subscriber is cut off", func() bool { return dbtest.Must(t.db.NumSub(t.ctx, "c"))[0] == 1 })
	t.is(slow.Subscribe(t.ctx, "d"), pubsub.ErrOverflow)
	if n := dbtest.Must(slow.Backlog(t.ctx)); n != 2 {
		t.Errorf("the backlog is %d, want 2", n)
	}
	for _, want := range []string{"2", "3"} {
		if msg := dbtest.Must(slow.Receive(t.ctx)); string(msg.Payload) != want {
			t.Fatalf("got %q, want %q", msg.Payload, want)
		}
		t.publish("c", "x", 1)
	}
	for range 2 {
		_, err := slow.Receive(t.ctx)
		t.is(err, pubsub.ErrOverflow)
	}
	t.expect(other, "[message c 1]", "[message c 2]", "[message c 3]", "[message c 4]", "[message c x]", "[message c x]")
}

func (t pubSubTest) dropOldest() {
	sub := t.limited(t.db, pubsub.DropOldest, 2)
	wantDropped := func(want uint64) {
		t.Helper()
		_, err := t.poll(sub)
		if dropped, ok := errors.AsType[*pubsub.DroppedError](err); !ok || dropped.Count != want || !errors.Is(err, pubsub.ErrDropped) {
			t.Fatalf("got %v, want %d dropped", err, want)
		}
	}
	dbtest.Must(t.db.PublishBatch(t.ctx, batchOf("12345")))
	wantDropped(3)
	t.expect(sub, "[message c 4]", "[message c 5]")
	dbtest.Must(t.db.PublishBatch(t.ctx, batchOf("67")))
	t.checkpoint()
	dbtest.Must(t.poll(sub))
	t.publish("c", "larger than the whole inbox, and kept all the same", 1)
	wantDropped(1)
	t.expect(sub, "[message c larger than the whole inbox, and kept all the same]")
}

func (t pubSubTest) dropOldestAccountsForEveryMessage() {
	sub := t.limited(t.open(), pubsub.DropOldest, 10)
	const total = 5000
	done := make(chan struct{})
	go func() {
		defer close(done)
		for i := range total {
			dbtest.Must(t.db.Publish(t.ctx, "c", []byte(strconv.Itoa(i))))
		}
	}()
	next := 0
	for msg, err := range sub.Messages(t.ctx) {
		if dropped, ok := errors.AsType[*pubsub.DroppedError](err); ok {
			next += int(dropped.Count)
		} else if string(msg.Payload) != strconv.Itoa(next) || err != nil {
			t.Fatalf("got %q, %v; want %d", msg.Payload, err, next)
		} else if next++; next == total {
			break
		}
	}
	<-done
}

// receiveEnds has three goroutines wait for a message until end is called.
func (t pubSubTest) receiveEnds(ctx context.Context, end func(*pubsub.Subscriber), want error) {
	sub := dbtest.Must(t.db.Subscribe(ctx, "c"))
	errs := make(chan error)
	for range 3 {
		go func() {
			var last error
			for _, last = range sub.Messages(ctx) {
			}
			errs <- last
		}()
	}
	t.is(errorOf(sub.PollWait(20*time.Millisecond)), pubsub.ErrNoMessage) // by when the others are likely asleep
	end(sub)
	for range 3 {
		t.is(<-errs, want)
	}
	dbtest.OK(sub.Close())
}

func (t pubSubTest) cancelEndsReceive() {
	ctx, cancel := context.WithCancel(t.ctx)
	defer cancel()
	t.receiveEnds(ctx, func(*pubsub.Subscriber) { cancel() }, context.Canceled)
}

func (t pubSubTest) closingTheSubscriberEndsReceive() {
	t.receiveEnds(t.ctx, func(sub *pubsub.Subscriber) {
		dbtest.OK(sub.Close())
		t.is(sub.Subscribe(t.ctx, "d"), rlite.ErrClosed)
	}, rlite.ErrClosed)
}

func (t pubSubTest) closingTheDatabaseEndsReceive() {
	t.receiveEnds(t.ctx, func(*pubsub.Subscriber) {
		dbtest.OK(t.db.Close())
		t.is(errorOf(t.db.Publish(t.ctx, "c", nil)), rlite.ErrClosed)
	}, rlite.ErrClosed)
}

func (t pubSubTest) closeUnderTraffic() {
	for round := range 50 {
		db := t.open()
		sub := dbtest.Must(db.Subscribe(t.ctx, "c"))
		var wg sync.WaitGroup
		until := func(step func() error) {
			wg.Go(func() {
				var err error
				for err == nil {
					err = step()
				}
				if !errors.Is(err, rlite.ErrClosed) {
					t.Errorf("a call during Close: %v", err)
				}
			})
		}
		until(func() error { return errorOf(db.Publish(t.ctx, "c", nil)) })
		// Either receiver's messages count, since one of them may get all.
		received := make(chan struct{}, round)
		for range 2 {
			until(func() error {
				_, err := sub.Receive(t.ctx)
				select {
				case received <- struct{}{}:
				default:
				}
				return err
			})
		}
		until(func() error {
			sub, err := db.Subscribe(t.ctx, "d")
			if err != nil {
				return err
			}
			return sub.Close()
		})
		for range round {
			select {
			case <-received:
			case <-t.ctx.Done():
			}
		}
		dbtest.OK(db.Close())
		wg.Wait()
	}
}
