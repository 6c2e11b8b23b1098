package conformance

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
)

func (t pubSubTest) receiveInto() {
	sub := dbtest.Must(t.open().Subscribe(t.ctx, "a"))
	dbtest.OK(sub.PSubscribe(t.ctx, "p*"))
	var msg pubsub.Message
	for i, sent := range []struct{ channel, payload, reply string }{
		{"a", "first", "message a"},
		{"p1", "2", "pmessage p* p1"},
		{"a", "", "message a"},
		{"a", strings.Repeat("large", 20<<10), "message a"},
		{"a", "again", "message a"},
	} {
		if t.publish(sent.channel, sent.payload, 1); i == 2 {
			t.checkpoint()
		}
		dbtest.OK(sub.ReceiveInto(t.ctx, &msg))
		if got, want := fmt.Sprintf("%s", msg.Reply()), "["+sent.reply+" "+sent.payload+"]"; got != want {
			t.Fatalf("got %.40q, want %.40q", got, want)
		}
	}
}

// batchFrom is ReceiveBatch once everything that was published has arrived.
func (t pubSubTest) batchFrom(sub *pubsub.Subscriber, most int) []pubsub.Message {
	dbtest.Must(sub.Backlog(t.ctx))
	return dbtest.Must(sub.ReceiveBatch(t.ctx, most))
}

func (t pubSubTest) receiveBatch() {
	sub := dbtest.Must(t.open().Subscribe(t.ctx, "c"))
	dbtest.WantError(t, errorOf(sub.ReceiveBatch(t.ctx, 0)), nil, "size of a batch")
	var sent []pubsub.Publication
	for i := range 500 {
		sent = append(sent, pubsub.Publication{Channel: "c", Payload: []byte(strings.Repeat(fmt.Sprint(i%10), i*i%700))})
	}
	dbtest.Must(t.db.PublishBatch(t.ctx, sent))
	first, rest := t.batchFrom(sub, 200), t.batchFrom(sub, 1000)
	if len(first) != 200 || len(rest) != 300 {
		t.Fatalf("the batches have %d and %d messages, want 200 and 300", len(first), len(rest))
	}
	for i, msg := range append(first, rest...) {
		if string(msg.Payload) != string(sent[i].Payload) {
			t.Fatalf("message %d is %.20q, want %.20q", i, msg.Payload, sent[i].Payload)
		}
		_ = append(msg.Payload, "must not reach the next"...)
	}
	ended, cancel := context.WithCancel(t.ctx)
	cancel()
	t.is(errorOf(sub.ReceiveBatch(ended, 1)), context.Canceled)
}

func (t pubSubTest) receiveBatchReportsOverflowAfterItsMessages() {
	sub := t.limited(t.db, pubsub.CutOff, 2)
	for range 3 {
		dbtest.Must(t.db.Publish(t.ctx, "c", []byte("x")))
	}
	if batch := t.batchFrom(sub, 10); len(batch) != 2 {
		t.Fatalf("got %d messages, want 2", len(batch))
	}
	if _, err := sub.ReceiveBatch(t.ctx, 10); !errors.Is(err, pubsub.ErrOverflow) {
		t.Fatalf("got %v, want ErrOverflow", err)
	}
}

// A publisher checks the limits of inboxes only now and then, and yet they are exact, whoever else
// publishes.
func (t pubSubTest) limitIsExactAmongPublishers() {
	const room = 300
	sub, other := t.limited(t.db, pubsub.CutOff, room), t.open()
	for i := range room + 1 {
		if i%7 < 3 {
			dbtest.Must(other.Publish(t.ctx, "c", []byte("x")))
		} else {
			dbtest.Must(t.db.Publish(t.ctx, "c", []byte("x")))
		}
	}
	if n := len(t.batchFrom(sub, 2*room)); n != room {
		t.Errorf("the inbox took %d messages, want %d", n, room)
	}
	t.is(errorOf(sub.Receive(t.ctx)), pubsub.ErrOverflow)
}
