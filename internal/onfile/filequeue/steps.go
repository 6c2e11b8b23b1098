package filequeue

import (
	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// CheckSteps returns nil if a batch's steps on queues can all be done now. Otherwise the
// transaction returns the error, which with wait may be that of a wait for room.
func (e *Engine) CheckSteps(tx *store.Tx, all []engine.QueueSteps, wait bool) error {
	var full *store.Wait
	s := &e.state
	for i := range all {
		steps := &all[i]
		if err := s.load(tx, &engine.QueueRef{Name: steps.Name, ID: steps.Steps[0].QueueID}); err != nil {
			return steps.Fail(0, err)
		}
		if worked, err := s.tidy(); err != nil {
			return err
		} else if worked {
			s.save()
			return tx.Continue()
		}
		if err := s.checkSteps(steps); err != nil {
			return err
		}
		puts, confirmed := steps.Counts()
		switch room := s.room(puts) + confirmed; {
		case room >= puts:
		case uint64(puts) > s.bound:
			return steps.NeverFits(int(s.bound), queue.ErrFull)
		case !wait:
			return steps.Fail(steps.Put(room), queue.ErrFull)
		case full == nil: // another queue may still fail the batch
			full = &store.Wait{Event: s.roomEvent}
		}
	}
	if full != nil {
		return tx.Wait(*full)
	}
	return nil
}

// checkSteps checks all but the room.
func (s *state) checkSteps(steps *engine.QueueSteps) error {
	for i := range steps.Steps {
		switch step := &steps.Steps[i]; {
		case step.QueueID != 0 && step.QueueID != s.id:
			return steps.Fail(i, queue.ErrDeleted)
		case step.Token == 0 && s.closed():
			return steps.Fail(i, queue.ErrClosed)
		case step.Token != 0 && !s.holds(step.Token):
			return steps.Fail(i, queue.ErrNotHeld)
		}
	}
	return nil
}

// ApplySteps does the steps that have passed CheckSteps in this transaction.
func (e *Engine) ApplySteps(tx *store.Tx, all []engine.QueueSteps) {
	s := &e.state
	for i := range all {
		if len(all) > 1 { // or else it is still loaded
			tx.Fail(s.load(tx, &engine.QueueRef{Name: all[i].Name}))
		}
		s.inBatch = true
		put := false
		for _, step := range all[i].Steps {
			switch {
			case step.Token != 0:
				tx.Fail(s.settle(step.Token, step.Count))
			default:
				appendItem(tx, s.backList(), step.Item, step.Staged)
				put = true
			}
		}
		if put {
			s.announce()
		}
		s.save()
	}
}
