package rlite

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite/lock"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// Commit carries out all the steps of b at one moment, or none of them. If a step cannot be done,
// the error is a [*StepError], which wraps the error that the step would have by itself.
//
// While a bounded queue has no room for all its items, or a subscriber with [pubsub.Block] for its
// messages, Commit waits and has done nothing. More items than a queue's bound get [queue.ErrFull]
// at once. Commit leaves the steps in b, so it can be tried again.
func (db *DB) Commit(ctx context.Context, b *Batch) error { return db.commit(ctx, b, true) }

// TryCommit is Commit, but fails with [queue.ErrFull] or [pubsub.ErrFull] rather than wait for room.
func (db *DB) TryCommit(ctx context.Context, b *Batch) error { return db.commit(ctx, b, false) }

func (db *DB) commit(ctx context.Context, b *Batch, wait bool) error {
	if b == nil {
		return errors.New("the batch is nil")
	}
	err := b.err
	if err == nil {
		err = cmp.Or(db.checkOrigins(b), db.checkSizes(&b.steps), checkRepeats(&b.steps))
	}
	if err == nil {
		err = db.engines.Batches.Commit(ctx, b.steps, wait)
	}
	if b.committed = err == nil; err != nil {
		if step, ok := errors.AsType[*engine.StepError](err); ok {
			return (*StepError)(step)
		}
	}
	return err
}

// checkOrigins refuses queues of another DB, and locks that have been released.
func (db *DB) checkOrigins(b *Batch) error {
	for _, o := range b.origins {
		if o.queues != db.engines.Queues && o.priorityQueues != db.engines.PriorityQueues {
			return &engine.StepError{Step: o.step, Err: engine.ErrOtherDB}
		}
	}
	for i, l := range b.locks {
		if engine.Reveal(l).Released.Load() {
			return b.steps.Locks[i].Fail(lock.ErrReleased)
		}
	}
	return nil
}

func (db *DB) checkSizes(b *engine.Batch) error {
	for i := range b.Sends {
		s := &b.Sends[i]
		if err := cmp.Or(db.limits.CheckName(s.Channel), db.limits.CheckMessage(s.Payload)); err != nil {
			return s.Fail(err)
		}
	}
	for _, q := range b.Queues {
		for i := range q.Steps {
			if err := cmp.Or(db.limits.CheckName(q.Name), db.limits.CheckMessage(q.Steps[i].Item)); err != nil {
				return q.Fail(i, err)
			}
		}
	}
	for _, q := range b.PriorityQueues {
		if err := db.limits.CheckName(q.Name); err != nil {
			return q.Fail(0, err)
		}
	}
	return nil
}

// checkRepeats fails a step that acknowledges or confirms what an earlier one does. The engines
// follow the steps on a priority queue one by one, and so find such a step there themselves.
func checkRepeats(b *engine.Batch) error {
	for _, m := range b.Members {
		if i := firstRepeat(m.Receipts, func(r engine.Receipt) uint64 { return r.ID }); i >= 0 {
			return m.Fail(i, pubsub.ErrNotHeld)
		}
	}
	for _, q := range b.Queues {
		if i := firstRepeat(q.Steps, func(s engine.QueueStep) uint64 { return s.Token }); i >= 0 {
			return q.Fail(i, queue.ErrNotHeld)
		}
	}
	return nil
}

// firstRepeat returns the index of the first element whose id is not 0 and that of an earlier one,
// or -1. It is quick if the ids rise, as they mostly do.
func firstRepeat[T any](all []T, id func(T) uint64) int {
	var highest uint64
	for i, each := range all {
		n := id(each)
		if n != 0 && n <= highest && slices.ContainsFunc(all[:i], func(earlier T) bool { return id(earlier) == n }) {
			return i
		}
		highest = max(highest, n)
	}
	return -1
}
