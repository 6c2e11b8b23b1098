// Package redislock is mutexes and semaphores on Redis. Each holder and waiter has a
// lease, which it must renew. Every operation is a function in lock.lua.
package redislock

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/rlite/lock"
)

var (
	//go:embed lock.lua
	lockLua    string
	lockScript = core.NewOpsScript(lockLua)
)

// Engine implements [engine.Locks].
type Engine struct {
	*core.Server
	// maxToken is the highest fencing token that this handle has seen. Later tokens exceed
	// it, even if the server has lost its counter and its clock has gone back.
	maxToken atomic.Int64
}

// New returns the engine on a server.
func New(c *core.Server) *Engine { return &Engine{Server: c} }

// A lockName is m for a mutex, s for a semaphore or t for a transient one, and then the name.
type lockName string

var tags = map[engine.LockKind]string{engine.KindMutex: "m", engine.KindSemaphore: "s", engine.KindTransient: "t"}

func (e *Engine) nameOf(id engine.LockID) (lockName, error) {
	return lockName(tags[id.Kind] + id.Name), e.Limits.CheckName(id.Name)
}

func (n lockName) id() engine.LockID {
	for kind, tag := range tags {
		if name, ok := strings.CutPrefix(string(n), tag); ok {
			return engine.LockID{Kind: kind, Name: name}
		}
	}
	return engine.LockID{Kind: engine.KindMutex, Name: string(n)}
}

// renewalInterval is the time between two renewals of a lease.
func (e *Engine) renewalInterval() time.Duration { return e.Lease / 6 }

// command returns the keys and arguments of an operation of lock.lua.
func (e *Engine) command(op string, name lockName, args ...any) (keys []string, all []any) {
	keys = []string{e.Key("lock", "server"), e.Key("lock", "semaphores"), e.Key("lock", "active")}
	if strings.HasPrefix(string(name), "t") { // releases without them would take these for mutexes
		keys[2] = e.Key("lock", "transient")
	}
	for _, part := range []string{"entries", "leases", "line", "held"} {
		keys = append(keys, e.Key("lock", part, string(name)))
	}
	keys = append(keys, e.Key("lock", "barred", ""))
	return keys, append([]any{op, string(name), e.Channel("lock", ""), e.Lease.Milliseconds(), e.maxToken.Load()}, args...)
}

func (e *Engine) run(ctx context.Context, op string, name lockName, args ...any) (core.OpReply, error) {
	keys, args := e.command(op, name, args...)
	return lockScript.Run(ctx, e.Server, op != "resize" && op != "delete", keys, args)
}

// lockErrors are the statuses of lock.lua that are errors.
var lockErrors = map[string]error{"missing": lock.ErrNotFound, "exists": lock.ErrExists, "unavailable": lock.ErrNoSlot}

// Acquire takes a slot of a lock, and starts to renew its lease.
func (e *Engine) Acquire(ctx context.Context, id engine.LockID, wait bool) (engine.Hold, error) {
	name, err := e.nameOf(id)
	if err != nil {
		return nil, err
	}
	endCall, err := e.BeginCall(ctx)
	if err != nil {
		return nil, err
	}
	defer endCall()
	h := &lease{engine: e, name: name, ticket: core.NewID()}
	refusal, err := h.acquire(ctx, wait, id.Slots)
	if err != nil {
		unsure := errors.Is(err, core.ErrUnavailable)
		if left := e.StartCleanup(func() error { return h.leave(unsure) }); !unsure {
			_ = left.WaitBriefly() // if that fails, the ticket's lease expires
		}
		return nil, err
	}
	if refusal != nil {
		return nil, refusal
	}
	return h, nil
}

// acquire waits in line for a slot. Its polls also renew the ticket's lease. After a
// refusal the ticket is gone from Redis; after an err the caller must remove it.
func (h *lease) acquire(ctx context.Context, wait bool, slots int) (refusal, err error) {
	e := h.engine
	granted := e.Watch(e.Channel("lock", h.ticket))
	defer granted.Close()
	for {
		asked := time.Now()
		v, err := e.run(ctx, "acquire", h.name, h.ticket, os.Getpid(), wait, slots)
		switch {
		case err != nil:
			return nil, err
		case v.Status() == "wait":
			if err := granted.Wait(ctx, min(v.Duration(1), e.renewalInterval(), core.PollInterval)); err != nil {
				return nil, err
			}
		case v.Status() == "mismatch":
			return fmt.Errorf("%w: %d, not %d", lock.ErrMismatch, v.Number(1), slots), nil
		case v.Status() != "held":
			return lockErrors[v.Status()], nil
		case time.Since(asked) < 2*e.renewalInterval(): // after a slower reply, renew first
			h.slot, h.token = int(v.Number(1)), v.Number(2)
			for seen := e.maxToken.Load(); seen < h.token && !e.maxToken.CompareAndSwap(seen, h.token); {
				seen = e.maxToken.Load()
			}
			return nil, h.startRenewing(asked)
		}
	}
}

func (e *Engine) administer(ctx context.Context, op, semaphore string, args ...any) error {
	name, err := e.nameOf(engine.LockID{Kind: engine.KindSemaphore, Name: semaphore})
	if err != nil {
		return err
	}
	v, err := e.run(ctx, op, name, args...)
	if err != nil {
		return err
	}
	return lockErrors[v.Status()]
}

// SetSlots creates or resizes a semaphore.
func (e *Engine) SetSlots(ctx context.Context, name string, slots int, creation engine.Creation) error {
	refuse := map[engine.Creation]string{engine.MustExist: "missing", engine.MustCreate: "exists"}[creation]
	return e.administer(ctx, "resize", name, slots, refuse)
}

// Delete removes a semaphore and all its slots.
func (e *Engine) Delete(ctx context.Context, name string) error {
	return e.administer(ctx, "delete", name)
}

// Drain waits until no holder is left in a removed slot of a semaphore.
func (e *Engine) Drain(ctx context.Context, semaphore string) error {
	name, err := e.nameOf(engine.LockID{Kind: engine.KindSemaphore, Name: semaphore})
	if err != nil {
		return err
	}
	return e.Await(ctx, e.Channel("lock", string(name)), func() (bool, error) {
		v, err := e.run(ctx, "drain", name)
		return v.Status() == "done", err
	})
}

// Info describes a lock with its holders and waiters.
func (e *Engine) Info(ctx context.Context, id engine.LockID) (engine.LockInfo, error) {
	name, err := e.nameOf(id)
	if err != nil {
		return engine.LockInfo{}, err
	}
	info, found, err := e.describe(ctx, name)
	if err == nil && !found && id.Kind == engine.KindSemaphore {
		return engine.LockInfo{}, lock.ErrNotFound
	}
	return info, err
}

func (e *Engine) describe(ctx context.Context, name lockName) (info engine.LockInfo, found bool, err error) {
	v, err := e.run(ctx, "info", name)
	if err != nil {
		return engine.LockInfo{}, false, err
	}
	id, exists := name.id(), v.Status() == "exists"
	info = engine.LockInfo{Kind: id.Kind, Name: id.Name, Slots: int(v.Number(1)), Deleted: !exists, Holders: []engine.Holder{}, Waiters: []engine.Waiter{}}
	for row := range slices.Chunk(v[2:], 5) {
		slot, pid, since := int(row.Number(0)), int(row.Number(2)), time.UnixMilli(row.Number(3))
		if slot < 0 {
			info.Waiters = append(info.Waiters, engine.Waiter{PID: pid, Since: since})
		} else {
			info.Holders = append(info.Holders, engine.Holder{Slot: slot, Token: uint64(row.Number(1)), PID: pid, Since: since, Removed: row.Number(4) != 0})
		}
	}
	return info, exists && id.Kind == engine.KindSemaphore || len(info.Holders)+len(info.Waiters) > 0, nil
}

// List describes every semaphore, and every other lock that is in use.
func (e *Engine) List(ctx context.Context) ([]engine.LockInfo, error) {
	var names []string
	err := e.Retry(ctx, func(ctx context.Context) error {
		semaphores, err := e.Client.HKeys(ctx, e.Key("lock", "semaphores")).Result()
		if err != nil {
			return err
		}
		active, err := e.Client.ZRange(ctx, e.Key("lock", "active"), 0, -1).Result()
		if err != nil {
			return err
		}
		transient, err := e.Client.ZRange(ctx, e.Key("lock", "transient"), 0, -1).Result()
		names = slices.Concat(semaphores, active, transient)
		return err
	})
	if err != nil {
		return nil, err
	}
	slices.Sort(names)
	list := []engine.LockInfo{}
	for _, name := range slices.Compact(names) {
		info, found, err := e.describe(ctx, lockName(name))
		if err != nil {
			return nil, err
		}
		if found {
			list = append(list, info)
		}
	}
	return list, nil
}

// Close has nothing to do: each holder and waiter leaves when the server's Lifetime ends.
func (e *Engine) Close() error { return nil }
