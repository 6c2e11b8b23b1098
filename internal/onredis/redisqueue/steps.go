package redisqueue

import (
	"fmt"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// BatchLua returns the Lua that PlanSteps calls.
func BatchLua() []core.NamedLua { return []core.NamedLua{{Name: "queue", Parts: []string{queueLua}}} }

// PlanSteps adds the calls for a batch's steps on queues. Room is checked last, so that nothing
// that is bound to fail waits for it.
func (e *Engine) PlanSteps(plan *core.Plan, all []engine.QueueSteps) {
	for i := 1; i < len(all); i++ {
		plan.Checks = append(plan.Checks, e.checkCall(&all[i], false))
	}
	for i := range all {
		steps := &all[i]
		plan.Checks = append(plan.Checks, e.checkCall(steps, true))
		puts, _ := steps.Counts()
		items := append(make([]any, 0, 1+puts), puts)
		for _, s := range steps.Steps {
			if s.Token == 0 {
				items = append(items, s.Item)
				continue
			}
			settle := e.call("settle", steps, s.Token, s.Count)
			settle.Done = func(core.OpReply) { e.reserved.AfterSettle(e.reservation(steps.Name, s.Token)) }
			plan.Writes = append(plan.Writes, settle)
		}
		if puts > 0 { // after the confirmations, which make room
			plan.Writes = append(plan.Writes, e.call("put", steps, items...))
		}
	}
}

func (e *Engine) call(op string, steps *engine.QueueSteps, args ...any) core.Call {
	ref := engine.QueueRef{Name: steps.Name, ID: steps.Steps[0].QueueID}
	return core.Call{Lua: "queue", Keys: e.space.keys(ref.Name), Args: e.arguments(op, &ref, args)}
}

func (e *Engine) checkCall(steps *engine.QueueSteps, room bool) core.Call {
	puts, confirmed := steps.Counts()
	args := []any{0, confirmed}
	if room {
		args[0] = puts
	}
	for _, s := range steps.Steps {
		args = append(args, s.QueueID, s.Token)
	}
	c := e.call("check", steps, args...)
	c.Want, c.Refused = "ok", func(v core.OpReply) error {
		blocked := &core.Blocked{Channel: e.space.channel("room", steps.Name), Poll: maxPollInterval}
		switch n := int(v.Number(2)); v.Status() {
		case "never":
			return steps.NeverFits(n, queue.ErrFull)
		case "full":
			blocked.Err = steps.Fail(steps.Put(n), queue.ErrFull)
		case "busy":
			blocked.Err = steps.Fail(steps.Put(0), fmt.Errorf("%w for now: %w", queue.ErrFull, errRoleTaken))
			blocked.Grace, blocked.Poll = roleWait, 5*minPollInterval
		default:
			return steps.Fail(n, queueErrors[v.Status()])
		}
		return blocked
	}
	return c
}
