package conformance

import (
	"bytes"
	"context"
	"math"
	"strconv"
	"strings"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/queue"
)

func (t batchTest) fullQueue() {
	b, q := t.wholeBatch(), t.queue("q", 2, "old")
	b.Put(q, []byte("1"))
	b.Put(q, []byte("2"))
	t.failedAt(t.db.TryCommit(t.ctx, &b.Batch), b.Len(), queue.ErrFull)
	commit := func(ctx context.Context) error { return t.db.Commit(ctx, &b.Batch) }
	ctx, cancel := context.WithCancel(t.ctx)
	result := t.blocked(ctx, commit)
	cancel()
	t.is(result(), context.Canceled)

	result = t.blocked(t.ctx, commit)
	b.effects(false)
	t.hasItems(t.other.Queue("q"), "old")
	t.is(result(), nil)
	b.effects(true)
	t.hasItems(q, "1 2")
}

func (t batchTest) fullQueueAndFailingStep() {
	full := t.queue("full", 1, "old")
	var b rlite.Batch
	b.Put(full, nil)
	b.Put(t.db.Queue("missing"), nil)
	t.failedAt(t.db.Commit(t.ctx, &b), 2, queue.ErrNotFound)

	_, job := t.deliver("in")
	b.Reset()
	b.Put(full, nil)
	b.Ack(job)
	result := t.blocked(t.ctx, func(ctx context.Context) error { return t.db.Commit(ctx, &b) })
	dbtest.OK(job.Nak(t.ctx))
	t.hasItems(full, "old")
	t.failedAt(result(), 2, pubsub.ErrNotHeld)
	t.hasItems(full, "")
}

func (t batchTest) confirmMakesRoom() {
	q := t.queue("q", 3, "a", "b", "c")
	var b rlite.Batch
	for _, item := range []string{"d", "e"} {
		b.Put(q, []byte(item))
		b.Confirm(dbtest.Must(q.Reserve(t.ctx, 1)))
	}
	t.is(t.db.TryCommit(t.ctx, &b), nil)
	t.is(q.TryPut(t.ctx, nil), queue.ErrFull)
	t.hasItems(q, "c d e")
}

func (t batchTest) blockingSubscription() {
	b, old := t.wholeBatch(), strings.Repeat("x", 100)
	m := t.join("x", pubsub.WithMaxBytes(100), pubsub.WithDurableOverflow(pubsub.Block))
	dbtest.Must(t.db.Publish(t.ctx, "x", []byte(old)))
	b.Send(message("x", "new"))
	t.failedAt(t.db.TryCommit(t.ctx, &b.Batch), b.Len(), pubsub.ErrFull)
	result := t.blocked(t.ctx, func(ctx context.Context) error { return t.db.Commit(ctx, &b.Batch) })
	b.effects(false)
	dbtest.Must(m.Receive(t.ctx))
	t.is(result(), nil)
	b.effects(true)
	t.has(m, "new")
}

func (t batchTest) manyQueues() {
	const n = 200
	var b rlite.Batch
	for i := range n {
		name := strconv.Itoa(i)
		b.Put(t.queue(name, 1), []byte(name))
		b.Update(t.db.PriorityQueue(name), 1, uint32(i))
	}
	dbtest.OK(t.db.Commit(t.ctx, &b))
	for i := range n {
		name := strconv.Itoa(i)
		t.hasItems(t.other.Queue(name), name)
		if score := dbtest.Must(t.db.PriorityQueue(name).Score(t.ctx, 1)); score != uint32(i) {
			t.Fatalf("the priority queue %d has %d", i, score)
		}
	}
}

func (t batchTest) limits() {
	q := t.queue("q", 0)
	var b rlite.Batch
	fill := func(steps, size int) {
		b.Reset()
		for range steps {
			b.Put(q, make([]byte, size))
		}
	}
	fill(rlite.MaxBatchSteps+5, 0)
	t.failedAt(t.db.Commit(t.ctx, &b), rlite.MaxBatchSteps+1, rlite.ErrMessageTooLarge, "steps")
	fill(200, 32<<10)
	t.failedAt(t.db.Commit(t.ctx, &b), rlite.MaxBatchBytes/(32<<10), rlite.ErrMessageTooLarge, "bytes")
	fill(rlite.MaxBatchSteps, 0)
	dbtest.OK(t.db.Commit(t.ctx, &b))

	r := dbtest.Must(q.Reserve(t.ctx, math.MaxInt))
	fill(1, 0)
	b.Confirm(r)
	t.failedAt(t.db.Commit(t.ctx, &b), 2, rlite.ErrMessageTooLarge)
	b.Reset()
	b.Confirm(r)
	dbtest.OK(t.db.Commit(t.ctx, &b))
	if info := dbtest.Must(q.Info(t.ctx)); info.Len != 0 || info.ConsumedMessages != rlite.MaxBatchSteps {
		t.Errorf("the queue is %+v", info)
	}
}

func (t batchTest) largePayloads() {
	out, q := t.join("out"), t.queue("q", 0)
	payloads := [][]byte{bytes.Repeat([]byte("a"), 5<<20), []byte("b"), bytes.Repeat([]byte("c"), 40<<10)}
	var b rlite.Batch
	for _, payload := range payloads {
		b.Send(pubsub.Publication{Channel: "out", Payload: payload})
		b.Put(q, payload)
	}
	b.Put(t.db.Queue("late"), nil)
	t.is(t.db.Commit(t.ctx, &b), queue.ErrNotFound)
	t.queue("late", 0)
	dbtest.OK(t.db.Commit(t.ctx, &b))
	for i, want := range payloads {
		if !bytes.Equal(dbtest.Must(out.Receive(t.ctx)).Payload, want) || !bytes.Equal(dbtest.Must(q.Get(t.ctx)), want) {
			t.Errorf("payload %d has changed", i)
		}
	}
	t.has(out, "")
}
