// Package redispriority is priority queues on Redis, each a sorted set. Every operation
// is a function in priority.lua.
package redispriority

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/rlite/priority"
)

//go:embed priority.lua
var priorityLua string

var priorityScript = core.NewOpsScript(priorityLua)

// priorityErrors are the statuses of priority.lua that are errors.
var priorityErrors = map[string]error{
	"empty": priority.ErrEmpty, "missing": priority.ErrNotFound, "overflow": priority.ErrOverflow, "unheld": priority.ErrNotHeld,
}

// Engine implements [engine.PriorityQueues].
type Engine struct {
	*core.Server
	reserved *core.Reservations
}

// New returns the engine on a server.
func New(c *core.Server) *Engine {
	return &Engine{Server: c, reserved: core.NewReservations(c)}
}

// command returns the keys and arguments of an operation of priority.lua.
func (e *Engine) command(op, name string, args ...any) (keys []string, all []any) {
	for _, kind := range []string{"waiting", "stamps", "meta", "held", "leases"} {
		keys = append(keys, e.Key("priority", kind, name))
	}
	return append(keys, e.Key("priority", "names")), append([]any{op, name, e.Channel("priority", name), e.Lease.Milliseconds()}, args...)
}

// run runs an operation of priority.lua.
func (e *Engine) run(ctx context.Context, op, name string, args ...any) (core.OpReply, error) {
	if err := e.Limits.CheckName(name); err != nil {
		return nil, err
	}
	keys, args := e.command(op, name, args...)
	v, err := priorityScript.Run(ctx, e.Server, op == "peek" || op == "score" || op == "stats", keys, args)
	if err != nil {
		return nil, err
	}
	return v, priorityErrors[v.Status()]
}

// parseItem reads the id and the priority that follow the status of a reply.
func parseItem(v core.OpReply) engine.PriorityItem {
	return engine.PriorityItem{ID: uint32(v.Number(1)), Priority: uint32(v.Number(2))}
}

// Update adds to an item's priority, and returns the new priority.
func (e *Engine) Update(ctx context.Context, name string, id, amount uint32) (uint32, error) {
	v, err := e.run(ctx, "update", name, id, amount)
	return uint32(v.Number(1)), err
}

func (e *Engine) take(ctx context.Context, op, name string, wait bool) (v core.OpReply, err error) {
	err = e.Await(ctx, e.Channel("priority", name), func() (bool, error) {
		if v, err = e.run(ctx, op, name); wait && errors.Is(err, priority.ErrEmpty) {
			return false, nil
		}
		return true, err
	})
	return v, err
}

// Next removes the item of the highest priority.
func (e *Engine) Next(ctx context.Context, name string, wait bool) (engine.PriorityItem, error) {
	v, err := e.take(ctx, "next", name, wait)
	return parseItem(v), err
}

func (e *Engine) reservation(name string, id uint32, token uint64) core.Reservation {
	return core.Reservation{Leases: e.Key("priority", "leases", name), Ticket: fmt.Sprintf("%d:%d", token, id)}
}

// Reserve takes the item of the highest priority under a lease, with a token for Settle.
func (e *Engine) Reserve(ctx context.Context, name string, wait bool) (engine.PriorityItem, uint64, error) {
	endCall, err := e.BeginCall(ctx)
	if err != nil {
		return engine.PriorityItem{}, 0, err
	}
	defer endCall()
	v, err := e.take(ctx, "reserve", name, wait)
	item, token := parseItem(v), uint64(v.Number(3))
	if err == nil {
		err = e.reserved.Add(e.reservation(name, item.ID, token), func() { _, _ = e.Stats(e.CleanupCtx, name) })
	}
	return item, token, err
}

// Settle confirms or releases a reserved item.
func (e *Engine) Settle(ctx context.Context, name string, id uint32, token uint64, confirm bool) error {
	r := e.reservation(name, id, token)
	_, err := e.run(ctx, "settle", name, id, r.Ticket, confirm)
	e.reserved.AfterSettle(r)
	return err
}

// Peek returns the item that Next would remove.
func (e *Engine) Peek(ctx context.Context, name string) (engine.PriorityItem, error) {
	v, err := e.run(ctx, "peek", name)
	return parseItem(v), err
}

// Score returns an item's priority.
func (e *Engine) Score(ctx context.Context, name string, id uint32) (uint32, error) {
	v, err := e.run(ctx, "score", name, id)
	return uint32(v.Number(1)), err
}

// Remove deletes an item, even a reserved one.
func (e *Engine) Remove(ctx context.Context, name string, id uint32) error {
	_, err := e.run(ctx, "remove", name, id)
	return err
}

// Delete removes a queue and its items.
func (e *Engine) Delete(ctx context.Context, name string) error {
	_, err := e.run(ctx, "delete", name)
	return err
}

// Info describes a queue.
func (e *Engine) Info(ctx context.Context, name string) (engine.PriorityInfo, error) {
	stats, err := e.Stats(ctx, name)
	return stats.Info, err
}

// Stats describes a queue, and counts its distinct priorities.
func (e *Engine) Stats(ctx context.Context, name string) (engine.PriorityStats, error) {
	v, err := e.run(ctx, "stats", name)
	if err != nil {
		return engine.PriorityStats{}, err
	}
	info := engine.PriorityInfo{Name: name, Len: int(v.Number(1) + v.Number(2)), Reserved: int(v.Number(2)), Updates: uint64(v.Number(3))}
	return engine.PriorityStats{Info: info, Pools: int(v.Number(4))}, nil
}

// List describes every queue, by name.
func (e *Engine) List(ctx context.Context) ([]engine.PriorityInfo, error) {
	names, err := core.Fetch(ctx, e.Server, func(ctx context.Context) ([]string, error) {
		return e.Client.SMembers(ctx, e.Key("priority", "names")).Result()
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
		if info.Updates > 0 { // a queue without updates was deleted meanwhile
			infos = append(infos, info)
		}
	}
	return infos, nil
}
