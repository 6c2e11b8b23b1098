package conformance

import (
	"errors"
	"math"
	"strings"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
	"github.com/rlitego/rlite-go/rlite/priority"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// A failingStep adds steps to a batch, of which the last cannot be done.
type failingStep struct {
	want error
	word string
	add  func(t batchTest, b *rlite.Batch)
}

var failingSteps = map[string]failingStep{
	"an acknowledged delivery": {pubsub.ErrNotHeld, `"x"`, func(t batchTest, b *rlite.Batch) {
		m, first := t.deliver("x")
		dbtest.Must(t.db.Publish(t.ctx, "x", nil))
		second := dbtest.Must(m.Receive(t.ctx))
		b.Ack(first)
		b.Ack(second)
		dbtest.OK(second.Ack(t.ctx))
	}},
	"an earlier attempt": {pubsub.ErrNotHeld, `"x"`, func(t batchTest, b *rlite.Batch) {
		m, d := t.deliver("x")
		b.Ack(d)
		dbtest.OK(errors.Join(d.Nak(t.ctx), errorOf(m.Receive(t.ctx))))
	}},
	"a missed deadline": {pubsub.ErrNotHeld, `"x"`, func(t batchTest, b *rlite.Batch) {
		_, d := t.deliver("x", pubsub.WithAckDeadline(10*time.Millisecond))
		b.Ack(d)
		time.Sleep(20 * time.Millisecond)
	}},
	"a second Ack": {pubsub.ErrNotHeld, `"x"`, func(t batchTest, b *rlite.Batch) {
		_, d := t.deliver("x")
		b.Ack(d)
		b.Ack(d)
	}},
	"a closed member": {rlite.ErrNotHeld, `"x"`, func(t batchTest, b *rlite.Batch) {
		m, d := t.deliver("x")
		b.Ack(d)
		dbtest.OK(m.Close())
	}},
	"a deleted subscription": {pubsub.ErrNotFound, `"x"`, func(t batchTest, b *rlite.Batch) {
		_, d := t.deliver("x")
		b.Ack(d)
		dbtest.OK(t.other.Durable("x").Delete(t.ctx))
	}},
	"a full subscription": {pubsub.ErrFull, `"x"`, func(t batchTest, b *rlite.Batch) {
		t.join("x", pubsub.WithMaxBytes(100), pubsub.WithDurableOverflow(pubsub.Refuse))
		b.Send(message("x", strings.Repeat("x", 100)))
	}},
	"a missing queue": {queue.ErrNotFound, `"x"`, func(t batchTest, b *rlite.Batch) { b.Put(t.db.Queue("x"), nil) }},
	"a closed queue": {queue.ErrClosed, `"x"`, func(t batchTest, b *rlite.Batch) {
		q := t.queue("x", 0, "a")
		b.Confirm(dbtest.Must(q.Reserve(t.ctx, 1)))
		b.Put(q, nil)
		dbtest.OK(q.Close(t.ctx))
	}},
	"a replaced queue": {queue.ErrDeleted, `"x"`, func(t batchTest, b *rlite.Batch) {
		old := dbtest.Must(t.queue("x", 0).Pin(t.ctx))
		dbtest.OK(old.Delete(t.ctx))
		b.Put(t.queue("x", 0), nil)
		b.Put(old, nil)
	}},
	"more items than the bound": {queue.ErrFull, "its bound is 1", func(t batchTest, b *rlite.Batch) {
		b.Put(t.queue("x", 1), nil)
		b.Put(t.db.Queue("x"), nil)
	}},
	"released items": {queue.ErrNotHeld, `"x"`, func(t batchTest, b *rlite.Batch) {
		r := dbtest.Must(t.queue("x", 0, "a").Reserve(t.ctx, 1))
		b.Confirm(r)
		dbtest.OK(r.Release(t.ctx))
	}},
	"a second Confirm": {queue.ErrNotHeld, `"x"`, func(t batchTest, b *rlite.Batch) {
		r := dbtest.Must(t.queue("x", 0, "a").Reserve(t.ctx, 1))
		b.Confirm(r)
		b.Confirm(r)
	}},
	"a second Confirm of a priority item": {priority.ErrNotHeld, `"x"`, func(t batchTest, b *rlite.Batch) {
		dbtest.Must(t.db.PriorityQueue("x").Update(t.ctx, 1, 1))
		r := dbtest.Must(t.db.PriorityQueue("x").Reserve(t.ctx))
		b.Confirm(r)
		b.Confirm(r)
	}},
	"an overflow": {priority.ErrOverflow, `"x"`, func(t batchTest, b *rlite.Batch) {
		b.Update(t.db.PriorityQueue("x"), 1, math.MaxUint32)
		b.Update(t.db.PriorityQueue("x"), 1, 1)
	}},
	"a released lock": {lock.ErrReleased, `"x"`, func(t batchTest, b *rlite.Batch) {
		l := dbtest.Must(t.db.Mutex("x").Acquire(t.ctx))
		b.Require(l)
		dbtest.OK(l.Release(t.ctx))
	}},
	"a lost lock": {lock.ErrLost, `"x"`, func(t batchTest, b *rlite.Batch) {
		dbtest.OK(t.db.Semaphore("x").Create(t.ctx, 1))
		b.Require(dbtest.Must(t.db.Semaphore("x").Acquire(t.ctx)))
		dbtest.OK(t.other.Semaphore("x").Delete(t.ctx))
	}},
	"a long name": {rlite.ErrNameTooLong, "channel", func(_ batchTest, b *rlite.Batch) {
		b.Send(message(strings.Repeat("n", rlite.DefaultMaxNameSize+1), ""))
	}},
	"another DB's queue": {nil, "another DB", func(t batchTest, b *rlite.Batch) { b.Put(t.other.Queue("items"), nil) }},
	"another DB's lock": {nil, "another DB", func(t batchTest, b *rlite.Batch) {
		b.Require(dbtest.Must(t.other.Mutex("x").Acquire(t.ctx)))
	}},
	"another DB's delivery": {nil, "another DB", func(t batchTest, b *rlite.Batch) {
		t.db = t.other
		_, d := t.deliver("x")
		b.Ack(d)
	}},
	"an empty delivery": {pubsub.ErrNotHeld, "held", func(_ batchTest, b *rlite.Batch) { b.Ack(pubsub.Delivery{}) }},
	"a nil reservation": {rlite.ErrNotHeld, "Reserve", func(_ batchTest, b *rlite.Batch) { b.Confirm((*queue.Reservation)(nil)) }},
	"a nil lock":        {rlite.ErrNotHeld, "Acquire", func(_ batchTest, b *rlite.Batch) { b.Require(nil) }},
	"a nil queue":       {nil, "nil", func(_ batchTest, b *rlite.Batch) { b.Put(nil, nil) }},
}

func (t batchTest) failsAt(f failingStep) {
	b := t.wholeBatch()
	f.add(t, &b.Batch)
	step := b.Len()
	b.Send(message("out", "3"))
	t.failedAt(t.db.Commit(t.ctx, &b.Batch), step, f.want, f.word)
	b.effects(false)
}
