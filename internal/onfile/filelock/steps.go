package filelock

import (
	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// CheckStep returns an error unless the lock that a batch requires is held.
func (e *Engine) CheckStep(tx *store.Tx, step *engine.LockStep) error {
	h, ok := step.Hold.(*fileHold)
	if !ok || h.engine != e {
		return step.Fail(engine.ErrOtherDB)
	}
	if err := h.verify(tx); err != nil {
		return step.Fail(asLoss(err))
	}
	return nil
}
