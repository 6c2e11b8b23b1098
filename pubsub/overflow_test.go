package pubsub_test

import (
	"context"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// replySize is what a one-byte message on the channel "c" takes of an inbox.
const replySize = int64(len("*3\r\n$7\r\nmessage\r\n$1\r\nc\r\n$1\r\nx\r\n"))

func limited(t *testing.T, db *rlite.DB, policy pubsub.Overflow, messages int64) *pubsub.Subscriber {
	ctx := dbtest.Context(t)
	sub := dbtest.Must(db.NewSubscriber(ctx, pubsub.WithInboxLimit(messages*replySize), pubsub.WithOverflow(policy)))
	dbtest.OK(sub.Subscribe(ctx, "c"))
	return sub
}

func batchOf(payloads string) (batch []pubsub.Publication) {
	for i := range payloads {
		batch = append(batch, pubsub.Publication{Channel: "c", Payload: []byte(payloads[i : i+1])})
	}
	return batch
}

func TestCutOffIsNotCounted(t *testing.T) {
	db := dbtest.New(t)
	limited(t, db, pubsub.CutOff, 1)
	publish(t, db, "c", "1", 1)
	publish(t, db, "c", "2", 0)
}

func TestCutOffTakesNoPartOfABatch(t *testing.T) {
	db, ctx := dbtest.New(t, rlite.WithInboxLimit(2*replySize)), dbtest.Context(t)
	sub := dbtest.Must(db.Subscribe(ctx, "c"))
	dbtest.Must(db.PublishBatch(ctx, batchOf("123")))
	_, err := sub.Poll()
	dbtest.WantError(t, err, pubsub.ErrOverflow)
}

func TestBlockLosesNothing(t *testing.T) {
	db, ctx := dbtest.New(t, tinyJournal), dbtest.Context(t)
	sub := limited(t, dbtest.Open(t, db.Path()), pubsub.Block, 3)
	const total = 3000
	done := make(chan struct{})
	go func() {
		defer close(done)
		for i := range total {
			dbtest.Must(db.Publish(ctx, "c", []byte{byte(i)}))
		}
	}()
	for i := range total {
		if n := dbtest.Must(sub.Backlog(ctx)); n > 3 {
			t.Fatalf("the inbox holds %d", n)
		}
		if msg := dbtest.Must(sub.Receive(ctx)); msg.Payload[0] != byte(i) {
			t.Fatalf("message %d is %v", i, msg.Payload)
		}
	}
	<-done
}

func TestBlockedPublisherIsReleased(t *testing.T) {
	for name, want := range map[string]int{"read": 2, "unsubscribe": 1, "close": 1} {
		t.Run(name, func(t *testing.T) {
			db, ctx := dbtest.New(t), dbtest.Context(t)
			sub, other := limited(t, db, pubsub.Block, 1), dbtest.Must(db.Subscribe(ctx, "c"))
			dbtest.Must(db.PublishBatch(ctx, batchOf("12"))) // too large, but the inbox is empty
			delivered := make(chan int)
			go func() { delivered <- dbtest.Must(db.Publish(ctx, "c", []byte("3"))) }()
			short, cancel := context.WithTimeout(ctx, 20*time.Millisecond)
			defer cancel()
			_, err := db.Publish(short, "c", []byte("cancelled"))
			dbtest.WantError(t, err, context.DeadlineExceeded)
			expect(t, other, "[message c 1]", "[message c 2]")
			switch name {
			case "read":
				dbtest.Must(sub.Poll())
				dbtest.Must(sub.Poll())
			case "unsubscribe":
				dbtest.OK(sub.Unsubscribe(ctx))
			case "close":
				dbtest.OK(sub.Close())
			}
			if n := <-delivered; n != want {
				t.Errorf("%d deliveries, want %d", n, want)
			}
			expect(t, other, "[message c 3]")
		})
	}
}

func TestBlockedPublisherOutlivesTheSubscriber(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	child := blocker.Start(t, db.Path())
	child.Expect("ready")
	publish(t, db, "c", "1", 1)
	defer time.AfterFunc(20*time.Millisecond, child.Kill).Stop()
	if n := dbtest.Must(db.Publish(ctx, "c", []byte("2"))); n != 0 {
		t.Errorf("%d deliveries to the dead", n)
	}
}
