package redislock

import (
	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
)

// BatchLua returns the Lua that PlanStep calls.
func BatchLua() []core.NamedLua { return []core.NamedLua{{Name: "lock", Parts: []string{lockLua}}} }

// PlanStep adds the check that a lock is held.
func (e *Engine) PlanStep(plan *core.Plan, step *engine.LockStep) error {
	h, ok := step.Hold.(*lease)
	if !ok || h.engine != e {
		return step.Fail(engine.ErrOtherDB)
	}
	if err := h.loss(); err != nil {
		return step.Fail(err)
	}
	keys, args := e.command("verify", h.name, h.ticket)
	plan.Checks = append(plan.Checks, core.Call{Lua: "lock", Keys: keys, Args: args, Want: "held", Refused: func(v core.OpReply) error {
		h.applyStatus(v)
		return step.Fail(h.loss())
	}})
	return nil
}
