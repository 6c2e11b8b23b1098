// Package batch commits steps of several systems in one transaction on a database file.
//
// The transaction first checks every step, and writes nothing of the batch meanwhile. Publishing
// is the last part that can fail or have to wait. The other steps follow it, and cannot.
package batch

import (
	"context"
	"errors"
	"sync"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/dedup"
	"github.com/rlitego/rlite-go/internal/onfile/filelock"
	"github.com/rlitego/rlite-go/internal/onfile/filepriority"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub"
	"github.com/rlitego/rlite-go/internal/onfile/filequeue"
	"github.com/rlitego/rlite-go/internal/onfile/schedule"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// An Engine is the [engine.Batches] on a database file.
type Engine struct {
	store      *store.Store
	pubsub     *filepubsub.Engine
	queues     *filequeue.Engine
	priorities *filepriority.Engine
	locks      *filelock.Engine
}

// New returns the engine for the systems of one store.
func New(s *store.Store, pubsub *filepubsub.Engine, queues *filequeue.Engine, priorities *filepriority.Engine, locks *filelock.Engine) *Engine {
	dedup.Register(s)
	return &Engine{store: s, pubsub: pubsub, queues: queues, priorities: priorities, locks: locks}
}

// A commit is one call of Commit.
type commit struct {
	*Engine
	batch engine.Batch
	wait  bool

	sending filepubsub.Sending
	sent    []*engine.SendStep // one for each message in sending
	done    bool
}

var commitPool = sync.Pool{New: func() any { return new(commit) }}

// stepOverhead is about what the journal adds to a step.
const stepOverhead = 128

// Commit implements [engine.Batches].
func (e *Engine) Commit(ctx context.Context, b engine.Batch, wait bool) (err error) {
	c := commitPool.Get().(*commit)
	defer c.release()
	c.Engine, c.batch, c.wait = e, b, wait
	size := b.Size
	if size > store.MaxInline {
		defer releasePayloads(&c.batch)
		if size, err = e.stagePayloads(ctx, &c.batch); err != nil {
			return err
		}
	}
	for err == nil && !c.done {
		if b.Adds {
			err = e.store.Add(ctx, size+stepOverhead*b.Steps, c.transact)
		} else {
			err = e.store.Update(ctx, c.transact)
		}
		if err == nil && !c.done {
			err = e.pubsub.PrepareRetry(ctx, &c.sending)
		}
	}
	return err
}

func (c *commit) release() {
	c.sending.Finish()
	clear(c.sent)
	c.Engine, c.batch, c.done = nil, engine.Batch{}, false
	commitPool.Put(c)
}

// transact is the transaction. If it returns nil without being done, it has to be run again.
func (c *commit) transact(tx *store.Tx) error {
	b := &c.batch
	priorityIDs, err := c.check(tx)
	if err != nil {
		return err
	}
	now, deduplicates, schedules := c.sortSends(tx)
	if sent, err := c.publish(tx); !sent {
		return err
	}

	if deduplicates {
		dedup.Remember(tx, b.Sends, now)
	}
	if schedules {
		schedule.Add(tx, b.Sends)
	}
	for i := range b.Members {
		c.pubsub.Ack(tx, &b.Members[i])
	}
	c.queues.ApplySteps(tx, b.Queues)
	if len(b.PriorityQueues) > 0 {
		c.priorities.ApplySteps(tx, b.PriorityQueues, priorityIDs)
	}
	c.done = true
	return nil
}

// check checks all steps but the sends. Queues come last, so that nothing that is bound to fail
// waits for room.
func (c *commit) check(tx *store.Tx) (priorityIDs uint64, err error) {
	b := &c.batch
	for i := range b.Locks {
		if err := c.locks.CheckStep(tx, &b.Locks[i]); err != nil {
			return 0, err
		}
	}
	for i := range b.Members {
		if err := c.pubsub.CheckAcks(tx, &b.Members[i]); err != nil {
			return 0, err
		}
	}
	if len(b.PriorityQueues) > 0 {
		if priorityIDs, err = c.priorities.CheckSteps(tx, b.PriorityQueues); err != nil {
			return 0, err
		}
	}
	return priorityIDs, c.queues.CheckSteps(tx, b.Queues, c.wait)
}

// sortSends decides for each send whether it is dropped, scheduled or published now, and reports
// whether there are ids to remember and messages to schedule. It reads the clock only if it has to.
func (c *commit) sortSends(tx *store.Tx) (now engine.Micros, deduplicates, schedules bool) {
	sends := c.batch.Sends
	for i := range sends {
		s := &sends[i]
		if s.Result, deduplicates = (engine.SendResult{}), deduplicates || s.DedupID != ""; now == 0 && (deduplicates || s.At != 0) {
			now = engine.Micros(tx.Now().UnixMicro())
		}
	}
	if deduplicates {
		dedup.MarkDuplicates(tx, sends, now)
	}
	c.sending.Reset()
	c.sent = c.sent[:0]
	for i := range sends {
		switch s := &sends[i]; {
		case s.Result.Duplicate:
		case s.At > now:
			s.Result.Scheduled, schedules = engine.ScheduleID{Due: s.At, Seq: tx.NextID(1)}, true
		default:
			var body store.Body
			if s.Staged != nil {
				body = s.Staged.Body
			}
			c.sending.Add(&s.Publication, body)
			c.sent = append(c.sent, s)
		}
	}
	return now, deduplicates, schedules
}

func (c *commit) publish(tx *store.Tx) (sent bool, err error) {
	onFull := filepubsub.Fail
	if c.wait {
		onFull = filepubsub.Wait
	}
	if sent, err = c.pubsub.TrySend(tx, &c.sending, onFull); sent {
		for i, n := range c.sending.Deliveries() {
			c.sent[i].Result.Deliveries = n
		}
	} else if errors.Is(err, pubsub.ErrFull) {
		err = c.sent[c.sending.Refused].Fail(err)
	}
	return sent, err
}
