package faults

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/pipeline"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/priority"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// stageProcess also dies at a random failpoint, if that comes first. So many deaths are just before
// or after a commit, however the processes are scheduled.
var stageProcess = testproc.NewRole("stage", func(args []string) error {
	p := decodePart(args[0])
	random, db := rand.New(rand.NewPCG(p.Seed, uint64(p.Life))), dbtest.Must(rlite.Open(p.Path, rlite.WithBusyTimeout(testproc.Patience)))
	var left atomic.Int32
	left.Store(1 + random.Int32N(300))
	failpoint.Set(func(string) error {
		if left.Add(-1) == 0 {
			pipeline.Die()
		}
		return nil
	})
	return pipeline.Work(db, random)
})

func TestKilledStageEmitsEachResultOnce(t *testing.T) {
	t.Parallel()
	db := dbtest.New(t, rlite.WithJournalSize(512<<10), rlite.WithBusyTimeout(testproc.Patience))
	pipeline.Test(t, db, func(life int) *testproc.Child {
		return stageProcess.Start(t, part{Seed: *seed, Life: life, Path: db.Path()}.encode())
	})
}

// openOnly only has the database open.
var openOnly = testproc.NewRole("open only", func(args []string) error {
	db := dbtest.Must(rlite.Open(args[0]))
	fmt.Println("open")
	testproc.Hear()
	return db.Close()
})

// lateSender schedules a message, and is killed before it is due.
var lateSender = testproc.NewRole("late sender", func(args []string) error {
	dbtest.Must(dbtest.Must(rlite.Open(args[0])).Send(background, pubsub.Publication{Channel: "news", At: time.Now().Add(100 * time.Millisecond)}))
	pipeline.Die()
	return nil
})

func TestScheduledMessageNeedsNoOtherProcess(t *testing.T) {
	t.Parallel()
	ctx, db := dbtest.Context(t), dbtest.New(t, rlite.WithBusyTimeout(testproc.Patience))
	sub, stopped := dbtest.Must(db.Subscribe(ctx, "news")), openOnly.Start(t, db.Path())
	stopped.Expect("open")
	dbtest.Stop(stopped, db)
	lateSender.Start(t, db.Path())
	dbtest.Must(sub.Receive(ctx))
	stopped.Continue()
}

// In this workload two sources send the same numbers with dedup ids, some for later. Stages commit
// each as a message, an item and an update, and a mover takes the items to a second queue. The note is
//
//	sent NUMBER   after it was accepted, or found to be a duplicate
var _ = register(workload{
	name: "batch",
	setup: func(ctx context.Context, db *rlite.DB) error {
		return errors.Join(db.Durable("in").Create(ctx, pubsub.WithChannels("in"), pubsub.WithMaxAttempts(0)),
			db.Durable("out").Create(ctx, pubsub.WithChannels("out")),
			db.Queue("first").Create(ctx, 16), db.Queue("second").Create(ctx, 0), db.Semaphore("stages").Create(ctx, 2))
	},
	roles:          []func(context.Context, *actor) error{sendsNumbers, sendsNumbers, commitsResults, commitsResults, movesItems},
	afterKills:     func(ctx context.Context, db *rlite.DB, h history) error { return checkResults(ctx, db, h, true) },
	afterPowerLoss: checkResults,
})

func sendsNumbers(ctx context.Context, a *actor) error {
	info, err := a.db.Info(ctx)
	for n := max(int(info.PubSub.DedupIDs)-3, 0); err == nil && a.more(); n++ {
		p := pubsub.Publication{Channel: "in", Payload: []byte(strconv.Itoa(n)), DedupID: strconv.Itoa(n), DedupWindow: 24 * time.Hour}
		if a.rand.IntN(2) == 0 {
			p.At = time.Now().Add(time.Duration(a.rand.IntN(5000)) * time.Microsecond)
		}
		if _, err = a.db.Send(ctx, p); err == nil || errors.Is(err, pubsub.ErrDuplicate) {
			a.note("sent", n)
			err = nil
		}
	}
	return err
}

func commitsResults(ctx context.Context, a *actor) error {
	slot, err := a.db.Semaphore("stages").Acquire(ctx)
	if err != nil {
		return err
	}
	m, err := a.db.Durable("in").Join(ctx)
	for err == nil && a.more() {
		var jobs []pubsub.Delivery
		if jobs, err = m.ReceiveBatch(ctx, 1+a.rand.IntN(4)); err != nil {
			break
		}
		var b rlite.Batch
		b.Require(slot)
		for _, job := range jobs {
			b.Send(pubsub.Publication{Channel: "out", Payload: job.Payload})
			b.Put(a.db.Queue("first"), job.Payload)
			b.Update(a.db.PriorityQueue("count"), 0, 1)
			b.Ack(job)
		}
		err = a.db.Commit(ctx, &b)
	}
	return err
}

func movesItems(ctx context.Context, a *actor) (err error) {
	for err == nil && a.more() {
		var r *queue.Reservation
		if r, err = a.db.Queue("first").Reserve(ctx, 1+a.rand.IntN(8)); err != nil {
			break
		}
		var b rlite.Batch
		for _, item := range r.Items {
			b.Put(a.db.Queue("second"), item)
		}
		b.Confirm(r)
		err = a.db.Commit(ctx, &b)
	}
	return err
}

// checkResults verifies that each number with a dedup id is in one place, and has all its results or none.
func checkResults(ctx context.Context, db *rlite.DB, h history, complete bool) error {
	info, err := db.Info(ctx)
	for ; err == nil && info.PubSub.Scheduled > 0; info, err = db.Info(ctx) {
		time.Sleep(time.Millisecond)
	}
	waiting, inErr := drainDurable(ctx, db.Durable("in"))
	results, outErr := drainDurable(ctx, db.Durable("out"))
	first, firstErr := drainItems(ctx, db.Queue("first"))
	second, secondErr := drainItems(ctx, db.Queue("second"))
	count, countErr := db.PriorityQueue("count").Score(ctx, 0)
	if errors.Is(countErr, priority.ErrNotFound) {
		countErr = nil
	}
	accepted := int(info.PubSub.DedupIDs)
	if err = errors.Join(err, inErr, outErr, firstErr, secondErr, countErr); err != nil {
		return err
	}
	for _, n := range h.all("sent") {
		if complete && n.n[0] >= accepted {
			return fmt.Errorf("%d was sent, and only %d ids are remembered", n.n[0], accepted)
		}
	}
	if int(count) != len(results) {
		return fmt.Errorf("%d updates go with %d results", count, len(results))
	}
	if items := append(second, first...); !slices.EqualFunc(items, results, bytes.Equal) {
		return fmt.Errorf("the %d items are not the %d messages, in their order", len(items), len(results))
	}
	return pipeline.EachOnce("the pipeline", append(waiting, results...), accepted)
}

func drainDurable(ctx context.Context, d *pubsub.Durable) (payloads [][]byte, err error) {
	m, err := d.Join(ctx)
	for err == nil {
		var batch []pubsub.Delivery
		if batch, err = m.TryReceiveBatch(ctx, 250); errors.Is(err, pubsub.ErrNoMessage) {
			return payloads, nil
		}
		for _, each := range batch {
			payloads = append(payloads, each.Payload)
		}
		err = errors.Join(err, m.Ack(ctx, batch...))
	}
	return nil, err
}

func drainItems(ctx context.Context, q *queue.Queue) (items [][]byte, err error) {
	for {
		some, err := q.TryGetBatch(ctx, 10_000)
		if errors.Is(err, queue.ErrEmpty) {
			return items, nil
		} else if err != nil {
			return nil, err
		}
		items = append(items, some...)
	}
}
