package redis

import (
	"context"
	_ "embed"
	"errors"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/rlite/lock"
)

var (
	//go:embed lock.lua
	lockLua    string
	lockScript = newOpsScript(lockLua)
)

// lockEngine is the engine of lock on Redis.
type lockEngine struct {
	*core
	// maxToken is a token that this handle has seen. Later ones exceed it, even if the
	// server has lost its counter and its clock has gone back.
	maxToken atomic.Int64
}

// A lockName is m for a mutex or s for a semaphore, and then the name.
type lockName string

func (e *lockEngine) nameOf(id engine.LockID) (lockName, error) {
	tag := "m"
	if id.Kind == engine.KindSemaphore {
		tag = "s"
	}
	return lockName(tag + id.Name), e.Limits.CheckName(id.Name)
}

func (n lockName) id() engine.LockID {
	if name, ok := strings.CutPrefix(string(n), "s"); ok {
		return engine.LockID{Kind: engine.KindSemaphore, Name: name}
	}
	return engine.LockID{Kind: engine.KindMutex, Name: strings.TrimPrefix(string(n), "m")}
}

// renewalInterval is the time between two renewals of a lease.
func (e *lockEngine) renewalInterval() time.Duration { return e.lease / 6 }

// command returns the keys and arguments of an operation of lock.lua.
func (e *lockEngine) command(op string, name lockName, args ...any) (keys []string, all []any) {
	keys = []string{e.key("lock", "server"), e.key("lock", "semaphores"), e.key("lock", "active")}
	for _, part := range []string{"entries", "leases", "line", "held"} {
		keys = append(keys, e.key("lock", part, string(name)))
	}
	keys = append(keys, e.key("lock", "barred", ""))
	return keys, append([]any{op, string(name), e.channel("lock", ""), e.lease.Milliseconds(), e.maxToken.Load()}, args...)
}

func (e *lockEngine) run(ctx context.Context, op string, name lockName, args ...any) (opReply, error) {
	keys, args := e.command(op, name, args...)
	return lockScript.run(ctx, e.core, op != "resize" && op != "delete", keys, args)
}

// lockErrors are the statuses of lock.lua that are errors.
var lockErrors = map[string]error{"missing": lock.ErrNotFound, "exists": lock.ErrExists, "unavailable": lock.ErrNoSlot}

func (e *lockEngine) Acquire(ctx context.Context, id engine.LockID, wait bool) (engine.Hold, error) {
	name, err := e.nameOf(id)
	if err != nil {
		return nil, err
	}
	endCall, err := e.beginCall(ctx)
	if err != nil {
		return nil, err
	}
	defer endCall()
	h := &lease{engine: e, name: name, ticket: newID()}
	refusal, err := h.acquire(ctx, wait)
	if err != nil {
		unsure := errors.Is(err, ErrUnavailable)
		if left := e.startCleanup(func() error { return h.leave(unsure) }); !unsure {
			_ = left.waitBriefly() // failing that, its lease runs out
		}
		return nil, err
	}
	if refusal != nil {
		return nil, refusal
	}
	return h, nil
}

// acquire stays in line until it has a slot, or a refusal that leaves nothing behind.
// Each look also renews the ticket's lease.
func (h *lease) acquire(ctx context.Context, wait bool) (refusal, err error) {
	e := h.engine
	granted := e.watch(e.channel("lock", h.ticket))
	defer granted.close()
	for {
		asked := time.Now()
		v, err := e.run(ctx, "acquire", h.name, h.ticket, os.Getpid(), wait)
		switch {
		case err != nil:
			return nil, err
		case v.status() == "wait":
			if err := granted.wait(ctx, min(v.duration(1), e.renewalInterval(), pollInterval)); err != nil {
				return nil, err
			}
		case v.status() != "held":
			return lockErrors[v.status()], nil
		case time.Since(asked) < 2*e.renewalInterval(): // or too little of the lease is known to be left
			h.slot, h.token = int(v.number(1)), v.number(2)
			for seen := e.maxToken.Load(); seen < h.token && !e.maxToken.CompareAndSwap(seen, h.token); {
				seen = e.maxToken.Load()
			}
			return nil, h.startRenewing(asked)
		}
	}
}

func (e *lockEngine) administer(ctx context.Context, op, semaphore string, args ...any) error {
	name, err := e.nameOf(engine.LockID{Kind: engine.KindSemaphore, Name: semaphore})
	if err != nil {
		return err
	}
	v, err := e.run(ctx, op, name, args...)
	if err != nil {
		return err
	}
	return lockErrors[v.status()]
}

func (e *lockEngine) SetSlots(ctx context.Context, name string, slots int, creation engine.Creation) error {
	refuse := map[engine.Creation]string{engine.MustExist: "missing", engine.MustCreate: "exists"}[creation]
	return e.administer(ctx, "resize", name, slots, refuse)
}

func (e *lockEngine) Delete(ctx context.Context, name string) error {
	return e.administer(ctx, "delete", name)
}

func (e *lockEngine) Drain(ctx context.Context, semaphore string) error {
	name, err := e.nameOf(engine.LockID{Kind: engine.KindSemaphore, Name: semaphore})
	if err != nil {
		return err
	}
	return e.await(ctx, e.channel("lock", string(name)), func() (bool, error) {
		v, err := e.run(ctx, "drain", name)
		return v.status() == "done", err
	})
}

func (e *lockEngine) Info(ctx context.Context, id engine.LockID) (engine.LockInfo, error) {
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

func (e *lockEngine) describe(ctx context.Context, name lockName) (info engine.LockInfo, found bool, err error) {
	v, err := e.run(ctx, "info", name)
	if err != nil {
		return engine.LockInfo{}, false, err
	}
	id, exists := name.id(), v.status() == "exists"
	info = engine.LockInfo{Kind: id.Kind, Name: id.Name, Slots: int(v.number(1)), Deleted: !exists, Holders: []engine.Holder{}, Waiters: []engine.Waiter{}}
	for row := range slices.Chunk(v[2:], 5) {
		slot, pid, since := int(row.number(0)), int(row.number(2)), time.UnixMilli(row.number(3))
		if slot < 0 {
			info.Waiters = append(info.Waiters, engine.Waiter{PID: pid, Since: since})
		} else {
			info.Holders = append(info.Holders, engine.Holder{Slot: slot, Token: uint64(row.number(1)), PID: pid, Since: since, Removed: row.number(4) != 0})
		}
	}
	return info, exists && id.Kind == engine.KindSemaphore || len(info.Holders)+len(info.Waiters) > 0, nil
}

func (e *lockEngine) List(ctx context.Context) ([]engine.LockInfo, error) {
	var names []string
	err := e.retry(ctx, func(ctx context.Context) error {
		semaphores, err := e.client.HKeys(ctx, e.key("lock", "semaphores")).Result()
		if err != nil {
			return err
		}
		active, err := e.client.ZRange(ctx, e.key("lock", "active"), 0, -1).Result()
		names = append(semaphores, active...)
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

// Close has nothing to do: each lease and each waiter leaves when the core stops.
func (e *lockEngine) Close() error { return nil }
