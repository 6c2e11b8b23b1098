package redispriority

import (
	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
)

// BatchLua returns the Lua that PlanSteps calls.
func BatchLua() []core.NamedLua {
	return []core.NamedLua{{Name: "priority", Parts: []string{priorityLua}}}
}

// PlanSteps adds the calls for a batch's steps on one queue.
func (e *Engine) PlanSteps(plan *core.Plan, steps *engine.PrioritySteps) {
	call := func(op string, args ...any) core.Call {
		keys, args := e.command(op, steps.Name, args...)
		return core.Call{Lua: "priority", Keys: keys, Args: args}
	}
	var checked []any
	for _, s := range steps.Steps {
		if s.Token == 0 {
			checked, plan.Writes = append(checked, s.ID, s.Amount, ""), append(plan.Writes, call("update", s.ID, s.Amount))
			continue
		}
		r := e.reservation(steps.Name, s.ID, s.Token)
		settle := call("settle", s.ID, r.Ticket, true)
		settle.Done = func(core.OpReply) { e.reserved.AfterSettle(r) }
		checked, plan.Writes = append(checked, s.ID, 0, r.Ticket), append(plan.Writes, settle)
	}
	check := call("check", checked...)
	check.Want, check.Refused = "ok", func(v core.OpReply) error { return steps.Fail(int(v.Number(1)), priorityErrors[v.Status()]) }
	plan.Checks = append(plan.Checks, check)
}
