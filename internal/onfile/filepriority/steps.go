package filepriority

import (
	"errors"
	"math"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/priority"
)

// CheckSteps returns nil if a batch's steps on priority queues can all be done now, and the first
// of the ids that ApplySteps needs. Otherwise the transaction returns the error.
func (e *Engine) CheckSteps(tx *store.Tx, all []engine.PrioritySteps) (firstID uint64, err error) {
	s, count := &e.state, 0
	for i := range all {
		if err := s.load(tx, all[i].Name); err != nil {
			return 0, err
		}
		written := tx.Written()
		if _, err = s.tidy(); err == nil && (s.changed || tx.Written() > written) {
			err = errUnfinished
		} else if err == nil {
			err = s.checkSteps(&all[i])
		}
		if errors.Is(err, errUnfinished) {
			s.commit()
			return 0, tx.Continue()
		}
		if !errors.Is(err, store.ErrCorrupt) {
			s.commit() // a log may have been rewritten
		}
		if err != nil {
			return 0, err
		}
		count += len(all[i].Steps)
	}
	return tx.NextID(count), nil
}

// checkSteps follows each item through the steps, and changes none. It gets their shards ready,
// which ApplySteps could not do in slices.
func (s *state) checkSteps(steps *engine.PrioritySteps) error {
	type item struct {
		token               uint64 // 0 unless it is reserved
		priority, confirmed uint64 // confirmed is what a confirmation leaves of priority
	}
	items := map[uint32]item{}
	for i, step := range steps.Steps {
		it, known := items[step.ID]
		inShard := step.Token == 0
		if !known {
			h, r, err := s.find(step.ID)
			if err != nil {
				return err
			}
			it, inShard = item{h.token, uint64(r.priority), uint64(h.confirmed.priority)}, inShard || !h.confirmed.none()
		}
		if inShard && s.id != 0 {
			if _, err := s.shardToChange(step.ID, false); err != nil {
				return err
			}
		}
		switch amount := uint64(step.Amount); {
		case step.Token == 0 && it.priority+amount > math.MaxUint32:
			return steps.Fail(i, priority.ErrOverflow)
		case step.Token == 0:
			items[step.ID] = item{it.token, it.priority + amount, it.confirmed + amount}
		case step.Token != it.token:
			return steps.Fail(i, priority.ErrNotHeld)
		default:
			items[step.ID] = item{priority: it.confirmed}
		}
	}
	return nil
}

// ApplySteps does the steps that have passed CheckSteps in this transaction, and commits it. So it
// is the last part of a batch.
func (e *Engine) ApplySteps(tx *store.Tx, all []engine.PrioritySteps, nextID uint64) {
	s := &e.state
	s.inBatch = true
	for i := range all {
		tx.Fail(s.loadRecord(tx, all[i].Name))
		for _, step := range all[i].Steps {
			tx.Fail(s.applyStep(step, nextID))
			nextID++
		}
		s.save()
	}
	tx.Commit()
	s.cache.dirty = false
}

func (s *state) applyStep(step engine.PriorityStep, now uint64) error {
	if step.Token == 0 {
		_, err := s.update(step.ID, step.Amount, now)
		return err
	}
	h, _, err := s.find(step.ID)
	if err != nil {
		return err
	}
	return s.endHold(h.owner, entry{step.ID, h.confirmed})
}
