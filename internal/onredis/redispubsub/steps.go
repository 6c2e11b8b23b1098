package redispubsub

import (
	"cmp"
	"context"
	_ "embed"
	"errors"
	"slices"
	"strconv"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/pubsub"
)

//go:embed lua/holds.lua
var holdsLua string

// BatchLua returns the Lua that PlanAcks and PlanSends call.
func BatchLua() []core.NamedLua {
	return []core.NamedLua{
		{Name: "holds", Parts: []string{subscriptionLua, loadLua, holdsLua}},
		{Name: "settle", Parts: settleParts},
		{Name: "publish", Parts: publishParts},
	}
}

// PlanAcks adds the calls that acknowledge deliveries to one member.
func (e *Engine) PlanAcks(plan *core.Plan, steps *engine.MemberSteps) error {
	m, ok := steps.Member.(*member)
	if !ok || m.server != e.Server {
		return steps.Fail(0, engine.ErrOtherDB)
	} else if m.lifetime.Err() != nil {
		return steps.Fail(0, engine.ErrMemberClosed)
	}
	settle := m.settleArgs(steps.Receipts, engine.Verdict{Kind: engine.VerdictAck})
	holds := append([]any{settle[0]}, settle[len(settle)-2*len(steps.Receipts):]...)
	plan.Checks = append(plan.Checks, core.Call{Lua: "holds", Keys: m.keys, Args: holds, Want: "ok", Refused: func(v core.OpReply) error {
		if v.Status() == "missing" {
			return steps.Fail(0, pubsub.ErrNotFound)
		}
		return steps.Fail(int(v.Number(1)), pubsub.ErrNotHeld)
	}})
	plan.Writes = append(plan.Writes, core.Call{Lua: "settle", Keys: m.keys, Args: settle, Done: func(core.OpReply) {
		for _, r := range steps.Receipts {
			m.unacked.remove(r.ID, r.Attempt)
		}
	}})
	return nil
}

// ErrStale refuses a batch whose messages were routed by an old registry. The caller plans it again.
var ErrStale = errors.New("the durable subscriptions have changed")

// PlanSends adds the call that publishes messages. That both checks and writes, so it has to be the
// last of the checks. With due, the messages are scheduled ones, to which no limit applies.
func (e *Engine) PlanSends(ctx context.Context, plan *core.Plan, steps []*engine.SendStep, due bool) (err error) {
	if len(steps) == 0 {
		return nil
	}
	batch, mode := engine.ConvertAll(steps, func(s *engine.SendStep) engine.Publication { return s.Publication }), ignoreLimits
	if !due {
		mode, err = obeyLimits, e.checkOutputLimit(ctx, batch, e.withSubscribers)
	}
	r := e.registry.Load()
	if err == nil && r == nil {
		r, err = e.readRegistry(ctx)
	}
	if err != nil {
		return err
	}
	c := core.Call{Lua: "publish", Want: strconv.Itoa(published)}
	var targets []*durableRecord
	c.Keys, c.Args, targets = e.publishArgs(r, batch, mode)
	c.Refused = func(v core.OpReply) error {
		if v.Number(0) == publishStale {
			_, err := e.readRegistry(ctx)
			return cmp.Or(err, ErrStale)
		}
		full := targets[v.Number(1)-1]
		err := steps[slices.IndexFunc(batch, func(p engine.Publication) bool {
			return slices.ContainsFunc(r.route(p.Channel), func(to durableRoute) bool { return to.record == full })
		})].Fail(errFull(full))
		if v.Number(0) == publishBlocked {
			return &core.Blocked{Err: err, Channel: e.roomChannel(full), Poll: core.PollInterval}
		}
		return err
	}
	c.Done = func(v core.OpReply) {
		for i, s := range steps {
			s.Result.Deliveries = int(v.Number(1 + i))
		}
	}
	plan.Checks = append(plan.Checks, c)
	return nil
}

// CheckOutputLimit refuses a message that could disconnect a plain subscriber.
func (e *Engine) CheckOutputLimit(ctx context.Context, p engine.Publication) error {
	return e.checkOutputLimit(ctx, []engine.Publication{p}, e.withSubscribers)
}
