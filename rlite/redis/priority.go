package redis

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/rlite/priority"
)

//go:embed priority.lua
var priorityLua string

var priorityScript = newOpsScript(priorityLua)

// priorityErrors are the statuses of priority.lua that are refusals.
var priorityErrors = map[string]error{
	"empty": priority.ErrEmpty, "missing": priority.ErrNotFound, "overflow": priority.ErrOverflow, "unheld": priority.ErrNotHeld,
}

// priorityEngine is the engine of priority on Redis.
type priorityEngine struct {
	*core
	reserved reservations
}

func newPriorityEngine(c *core) *priorityEngine {
	return &priorityEngine{core: c, reserved: reservations{core: c}}
}

func (e *priorityEngine) run(ctx context.Context, op, name string, args ...any) (opReply, error) {
	if err := e.Limits.CheckName(name); err != nil {
		return nil, err
	}
	var keys []string
	for _, kind := range []string{"waiting", "stamps", "meta", "held", "leases"} {
		keys = append(keys, e.key("priority", kind, name))
	}
	keys = append(keys, e.key("priority", "names"))
	args = append([]any{op, name, e.channel("priority", name), e.lease.Milliseconds()}, args...)
	v, err := priorityScript.run(ctx, e.core, op == "peek" || op == "score" || op == "stats", keys, args)
	if err != nil {
		return nil, err
	}
	return v, priorityErrors[v.status()]
}

func (v opReply) item() engine.PriorityItem {
	return engine.PriorityItem{ID: uint32(v.number(1)), Priority: uint32(v.number(2))}
}

func (e *priorityEngine) Update(ctx context.Context, name string, id, amount uint32) (uint32, error) {
	v, err := e.run(ctx, "update", name, id, amount)
	return uint32(v.number(1)), err
}

func (e *priorityEngine) take(ctx context.Context, op, name string, wait bool) (v opReply, err error) {
	err = e.await(ctx, e.channel("priority", name), func() (bool, error) {
		if v, err = e.run(ctx, op, name); wait && errors.Is(err, priority.ErrEmpty) {
			return false, nil
		}
		return true, err
	})
	return v, err
}

func (e *priorityEngine) Next(ctx context.Context, name string, wait bool) (engine.PriorityItem, error) {
	v, err := e.take(ctx, "next", name, wait)
	return v.item(), err
}

func (e *priorityEngine) reservation(name string, id uint32, token uint64) reservation {
	return reservation{e.key("priority", "leases", name), fmt.Sprintf("%d:%d", token, id)}
}

func (e *priorityEngine) Reserve(ctx context.Context, name string, wait bool) (engine.PriorityItem, uint64, error) {
	endCall, err := e.beginCall(ctx)
	if err != nil {
		return engine.PriorityItem{}, 0, err
	}
	defer endCall()
	v, err := e.take(ctx, "reserve", name, wait)
	item, token := v.item(), uint64(v.number(3))
	if err == nil {
		err = e.reserved.add(e.reservation(name, item.ID, token), func() { _, _ = e.Stats(e.cleanupCtx, name) })
	}
	return item, token, err
}

func (e *priorityEngine) Settle(ctx context.Context, name string, id uint32, token uint64, confirm bool) error {
	r := e.reservation(name, id, token)
	_, err := e.run(ctx, "settle", name, id, r.ticket, confirm)
	e.reserved.afterSettle(r)
	return err
}

func (e *priorityEngine) Peek(ctx context.Context, name string) (engine.PriorityItem, error) {
	v, err := e.run(ctx, "peek", name)
	return v.item(), err
}

func (e *priorityEngine) Score(ctx context.Context, name string, id uint32) (uint32, error) {
	v, err := e.run(ctx, "score", name, id)
	return uint32(v.number(1)), err
}

func (e *priorityEngine) Remove(ctx context.Context, name string, id uint32) error {
	_, err := e.run(ctx, "remove", name, id)
	return err
}

func (e *priorityEngine) Delete(ctx context.Context, name string) error {
	_, err := e.run(ctx, "delete", name)
	return err
}

func (e *priorityEngine) Info(ctx context.Context, name string) (engine.PriorityInfo, error) {
	stats, err := e.Stats(ctx, name)
	return stats.Info, err
}

func (e *priorityEngine) Stats(ctx context.Context, name string) (engine.PriorityStats, error) {
	v, err := e.run(ctx, "stats", name)
	if err != nil {
		return engine.PriorityStats{}, err
	}
	info := engine.PriorityInfo{Name: name, Len: int(v.number(1) + v.number(2)), Reserved: int(v.number(2)), Updates: uint64(v.number(3))}
	return engine.PriorityStats{Info: info, Pools: int(v.number(4))}, nil
}

func (e *priorityEngine) List(ctx context.Context) ([]engine.PriorityInfo, error) {
	names, err := fetch(ctx, e.core, func(ctx context.Context) ([]string, error) {
		return e.client.SMembers(ctx, e.key("priority", "names")).Result()
	})
	if err != nil {
		return nil, err
	}
	slices.Sort(names)
	infos := []engine.PriorityInfo{}
	for _, name := range names {
		if e.Limits.CheckName(name) != nil { // made by a handle with a higher limit
			continue
		}
		info, err := e.Info(ctx, name)
		if err != nil {
			return nil, err
		}
		if info.Updates > 0 { // or else deleted meanwhile
			infos = append(infos, info)
		}
	}
	return infos, nil
}
