// Package batch commits steps of several systems in one script on Redis. That script holds each
// system's own Lua as a function, and runs first the calls that check and then those that write.
// The package also keeps the scheduled messages (schedule.go) and the ids for deduplication
// (sends.go), which change only in such a script.
package batch

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/onredis/redislock"
	"github.com/rlitego/rlite-go/internal/onredis/redispriority"
	"github.com/rlitego/rlite-go/internal/onredis/redispubsub"
	"github.com/rlitego/rlite-go/internal/onredis/redisqueue"
	"github.com/rlitego/rlite-go/internal/store"
)

var (
	//go:embed batch.lua
	batchLua string
	//go:embed schedule.lua
	scheduleLua string

	batchScript    = core.NewOnceScript(batchParts()...)
	scheduleScript = core.NewOpsScript(scheduleLua)
)

// batchParts returns the table systems, in which each Lua has its own KEYS and ARGV, and batch.lua.
func batchParts() []string {
	parts := []string{"local systems = {}\n"}
	for _, all := range [][]core.NamedLua{redislock.BatchLua(), redispubsub.BatchLua(), redisqueue.BatchLua(), redispriority.BatchLua(), {{Name: "schedule", Parts: []string{scheduleLua}}}} {
		for _, lua := range all {
			parts = append(append(append(parts, "function systems.", lua.Name, "(KEYS, ARGV)\n"), lua.Parts...), "\nend\n")
		}
	}
	return append(parts, batchLua)
}

// An Engine implements [engine.Batches] and [engine.Schedule].
type Engine struct {
	*core.Server
	pubsub     *redispubsub.Engine
	queues     *redisqueue.Engine
	priorities *redispriority.Engine
	locks      *redislock.Engine
	keys       []string // of schedule.lua
}

// New returns the engine for the systems of one server.
func New(c *core.Server, pubsub *redispubsub.Engine, queues *redisqueue.Engine, priorities *redispriority.Engine, locks *redislock.Engine) *Engine {
	keys := []string{c.Key("durables", "schedule"), c.Key("durables", "schedule", "messages"), c.Key("durables", "schedule", "last"), c.Key("durables", "dedup")}
	return &Engine{Server: c, pubsub: pubsub, queues: queues, priorities: priorities, locks: locks, keys: keys}
}

// Commit implements [engine.Batches].
func (e *Engine) Commit(ctx context.Context, b engine.Batch, wait bool) error {
	if err := e.Check(ctx); err != nil {
		return err
	}
	sends := newSends(e, b.Sends)
	waiter := roomWaiter{server: e.Server, wait: wait}
	defer waiter.close()
	for {
		var s core.Plan
		if err := e.plan(ctx, &s, &b, sends); err != nil {
			return err
		}
		done, err := e.run(ctx, &s, b.Adds)
		if blocked, ok := errors.AsType[*core.Blocked](err); ok {
			err = waiter.await(ctx, blocked)
		}
		if done || err != nil {
			return err
		}
	}
}

// plan adds the calls of all steps, in the order in which the engine on a file checks them.
func (e *Engine) plan(ctx context.Context, s *core.Plan, b *engine.Batch, sends *sends) error {
	for i := range b.Locks {
		if err := e.locks.PlanStep(s, &b.Locks[i]); err != nil {
			return err
		}
	}
	for i := range b.Members {
		if err := e.pubsub.PlanAcks(s, &b.Members[i]); err != nil {
			return err
		}
	}
	for i := range b.PriorityQueues {
		e.priorities.PlanSteps(s, &b.PriorityQueues[i])
	}
	e.queues.PlanSteps(s, b.Queues)
	return sends.plan(ctx, s)
}

// run runs batch.lua. If it returns false and no error, the caller must plan the batch again.
func (e *Engine) run(ctx context.Context, s *core.Plan, adds bool) (done bool, err error) {
	calls := append(s.Checks, s.Writes...)
	if len(calls) == 0 {
		return true, nil
	}
	keys, args := []string{}, []any{""}
	if adds {
		args[0] = e.Key("absent", "")
	}
	for _, c := range calls {
		keys, args = append(keys, c.Keys...), append(append(args, c.Lua, c.Want, len(c.Keys), len(c.Args)), c.Args...)
	}
	cmd, lost := e.EvalOnceReportingLoss(ctx, batchScript, keys, args)
	reply, err := cmd.Slice()
	if err != nil {
		return false, err
	}
	replies := reply[1:]
	if last := len(replies) - 1; core.OpReply(reply).Number(0) == 0 {
		// Redis stores the result of a batch with it. But it may have lost both, after subscribers got the messages.
		if err = calls[last].Refused(replies[last].([]any)); lost && errors.Is(err, redispubsub.ErrStale) {
			return false, fmt.Errorf("%w at %s: a reply was lost, and the durable subscriptions have changed (%w)", core.ErrUnavailable, e.Location(), core.ErrUncertain)
		} else if errors.Is(err, redispubsub.ErrStale) {
			err = nil
		}
		return false, err
	}
	for i, c := range calls {
		if c.Done != nil {
			c.Done(replies[i].([]any))
		}
	}
	return true, nil
}

// A roomWaiter does the waiting of one Commit.
type roomWaiter struct {
	server *core.Server
	wait   bool
	watch  *core.Watch
	since  time.Time
}

// await returns nil when the batch is to be tried again.
func (w *roomWaiter) await(ctx context.Context, blocked *core.Blocked) error {
	if w.watch == nil {
		w.since = time.Now()
	}
	if !w.wait && time.Since(w.since) >= blocked.Grace {
		return blocked.Err
	}
	if w.watch != nil && w.watch.Channels[0] == blocked.Channel {
		store.RunWaitHook(ctx)
		return w.watch.Wait(ctx, blocked.Poll)
	}
	w.close()
	w.watch = w.server.Watch(blocked.Channel) // room may have come before this
	return nil
}

func (w *roomWaiter) close() {
	if w.watch != nil {
		w.watch.Close()
	}
}
