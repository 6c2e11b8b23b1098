package batch

import (
	"context"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
)

// sends sorts the messages of a batch into those that are dropped, scheduled and published. It
// assumes that each dedup id is new and that the two clocks agree. The script verifies both, and
// if it refuses, the batch is planned again with what the reply has shown.
type sends struct {
	*Engine
	steps []engine.SendStep
	now   engine.Micros // by this machine's clock, until the server's has proved to be behind it
}

func newSends(e *Engine, steps []engine.SendStep) *sends {
	seen := map[string]bool{}
	for i := range steps {
		s := &steps[i]
		if s.Result = (engine.SendResult{}); s.DedupID != "" {
			key := string(engine.AppendDedupKey(nil, s))
			s.Result.Duplicate, seen[key] = seen[key], true
		}
	}
	return &sends{e, steps, engine.Micros(time.Now().UnixMicro())}
}

func (ss *sends) plan(ctx context.Context, plan *core.Plan) error {
	var withIDs, later, now []*engine.SendStep
	var latest engine.Micros // of the times of the messages that are published at once
	for i := range ss.steps {
		s := &ss.steps[i]
		if s.Result.Duplicate {
			continue
		} else if s.DedupID != "" {
			withIDs = append(withIDs, s)
		}
		if s.At > ss.now {
			later = append(later, s)
		} else {
			now, latest = append(now, s), max(latest, s.At)
		}
	}
	if latest != 0 {
		plan.Checks = append(plan.Checks, ss.check([]any{"reached", int64(latest)}, func(v core.OpReply) { ss.now = engine.Micros(v.Number(1)) }))
	}
	ss.planDedup(plan, withIDs)
	if err := ss.planSchedule(ctx, plan, later); err != nil {
		return err
	}
	return ss.pubsub.PlanSends(ctx, plan, now, false)
}

// check returns a call of schedule.lua, after whose refusal the batch is planned again.
func (e *Engine) check(args []any, learn func(core.OpReply)) core.Call {
	return core.Call{Lua: "schedule", Keys: e.keys, Args: args, Want: "ok", Refused: func(v core.OpReply) error {
		learn(v)
		return nil
	}}
}

func (e *Engine) planDedup(plan *core.Plan, steps []*engine.SendStep) {
	if len(steps) == 0 {
		return
	}
	unseen, remember := []any{"unseen"}, []any{"remember"}
	for _, s := range steps {
		key := engine.AppendDedupKey(nil, s)
		unseen, remember = append(unseen, key), append(remember, key, int64(engine.Micros(0).Add(s.DedupWindow)))
	}
	plan.Checks = append(plan.Checks, e.check(unseen, func(v core.OpReply) {
		for i := 1; i < len(v); i++ {
			steps[v.Number(i)].Result.Duplicate = true
		}
	}))
	plan.Writes = append(plan.Writes, core.Call{Lua: "schedule", Keys: e.keys, Args: remember})
}

func (e *Engine) planSchedule(ctx context.Context, plan *core.Plan, steps []*engine.SendStep) error {
	if len(steps) == 0 {
		return nil
	}
	args, permit := []any{"add", e.channel()}, []any{"permits"}
	for _, s := range steps {
		if err := e.pubsub.CheckOutputLimit(ctx, s.Publication); err != nil {
			return s.Fail(err)
		}
		args, permit = append(args, int64(s.At), engine.AppendScheduled(nil, &s.Publication)), append(permit, s.Channel)
	}
	plan.Checks = append(plan.Checks, core.Call{Lua: "schedule", Keys: e.keys, Args: permit})
	plan.Writes = append(plan.Writes, core.Call{Lua: "schedule", Keys: e.keys, Args: args, Done: func(v core.OpReply) {
		for i, s := range steps {
			s.Result.Scheduled = engine.ScheduleID{Due: s.At, Seq: uint64(v.Number(1)) + uint64(i)}
		}
	}})
	return nil
}
