package redispubsub

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// durable is the [engine.Durable] on Redis.
type durable struct {
	engine *Engine
	name   string
	listed bool // the name came from the registry, so this handle's limit on names does not apply
}

// Durable returns a handle for a durable subscription, which need not exist.
func (e *Engine) Durable(name string) engine.Durable {
	return &durable{engine: e, name: name}
}

// nilAsNotFound turns a nil reply, as from lua/load.lua, into ErrNotFound.
func nilAsNotFound(err error) error {
	if errors.Is(err, goredis.Nil) {
		return pubsub.ErrNotFound
	}
	return err
}

// micros converts d to microseconds. It rounds up, so that a short time does not become
// 0.
func micros(d time.Duration) int64 { return int64(d/time.Microsecond + min(d%time.Microsecond, 1)) }

// find returns the record, and its text as stored.
func (d *durable) find(ctx context.Context) (r *durableRecord, text string, err error) {
	e := d.engine
	if err := e.Limits.CheckNames(d.name); err != nil && !d.listed {
		return nil, "", err
	}
	text, err = core.Fetch(ctx, e.Server, func(ctx context.Context) (string, error) { return e.Client.HGet(ctx, e.registryKey, d.name).Result() })
	if err != nil {
		return nil, "", nilAsNotFound(err)
	}
	r, err = parseDurable(d.name, text)
	return r, text, err
}

func (d *durable) Configure(ctx context.Context, change func(*engine.DurableConfig) (*engine.DurableConfig, error)) error {
	err := d.configure(ctx, change)
	if err == nil || errors.Is(err, pubsub.ErrExists) {
		d.engine.awaitPublishers() // even with nothing to change, since someone else may have made the same change just now
	}
	return err
}

func (d *durable) configure(ctx context.Context, change func(*engine.DurableConfig) (*engine.DurableConfig, error)) error {
	e := d.engine
	for {
		var current *engine.DurableConfig
		r, old, err := d.find(ctx)
		if errors.Is(err, pubsub.ErrNotFound) {
			r = &durableRecord{ID: core.NewID(), Created: time.Now()}
		} else if err != nil {
			return err
		} else {
			current = new(r.config())
		}
		next, err := change(current)
		if next == nil || err != nil {
			return err
		}
		if err := e.Limits.CheckNames(slices.Concat(next.Channels, next.Patterns)...); err != nil {
			return err
		}
		r.setConfig(next)
		text, err := json.Marshal(r)
		if err != nil {
			return err
		}
		keys := []string{e.durableKey(r), e.registryKey, e.versionKey}
		stored, err := e.EvalOnce(ctx, configureScript, keys, d.name, old, text, core.NewID(),
			r.Overflow.String(), r.MaxBytes, micros(r.MaxAge), r.MaxAttempts).Bool()
		if err == nil && !stored {
			continue // someone else changed it first
		}
		e.registry.Store(nil)
		if err != nil || current == nil {
			return nilAsNotFound(err)
		}
		return e.trim(ctx, r)
	}
}

// trim drops the messages that exceed the limit of a subscription that has just been stored.
func (e *Engine) trim(ctx context.Context, r *durableRecord) error {
	for {
		if done, err := e.Eval(ctx, trimScript, []string{e.durableKey(r)}).Bool(); done || err != nil {
			return unlessInterrupted(ctx, nilAsNotFound(err))
		}
	}
}

// unlessInterrupted is for the error of trimming after a change. The change has been made, so the
// call must not fail for being cut short. Later publishes trim the rest.
func unlessInterrupted(ctx context.Context, err error) error {
	if ctx.Err() != nil || errors.Is(err, store.ErrClosed) || errors.Is(err, core.ErrUnavailable) {
		return nil
	}
	return err
}

func (d *durable) Delete(ctx context.Context) error {
	for e := d.engine; ; {
		r, text, err := d.find(ctx)
		if err != nil {
			return err
		}
		keys := []string{e.durableKey(r), e.registryKey, e.versionKey}
		if deleted, err := e.EvalOnce(ctx, deleteDurableScript, keys, d.name, text, core.NewID()).Bool(); deleted || err != nil {
			return err
		}
	}
}

func (d *durable) Info(ctx context.Context) (engine.DurableInfo, error) {
	r, _, err := d.find(ctx)
	if err != nil {
		return engine.DurableInfo{}, err
	}
	return d.engine.describe(ctx, r)
}

func (e *Engine) describe(ctx context.Context, r *durableRecord) (engine.DurableInfo, error) {
	reply, err := e.Eval(ctx, durableInfoScript, []string{e.durableKey(r)}).Slice()
	if err != nil {
		return engine.DurableInfo{}, nilAsNotFound(err)
	}
	number := func(i int) int64 { return reply[i].(int64) }
	info := engine.DurableInfo{
		Name: r.name, Created: r.Created, Config: r.config(), Members: []engine.MemberInfo{},
		Backlog: number(1), Retrying: number(2), Parked: number(3), Bytes: number(4), Acked: uint64(number(5)), Dropped: uint64(number(6)),
	}
	info.Oldest = timeOf(number(7))
	for _, row := range reply[0].([]any) {
		var m memberRecord
		text, unacked := row.([]any)[0].(string), row.([]any)[1].(int64)
		if err := json.Unmarshal([]byte(text), &m); err != nil {
			return engine.DurableInfo{}, store.Corrupt("a member of %.100q: %v", r.name, err)
		}
		info.Unacked += unacked
		info.Members = append(info.Members, engine.MemberInfo{
			Name: string(m.Name), PID: m.PID, Process: m.Process, Since: m.Since, Unacked: unacked, HeldSince: timeOf(row.([]any)[2].(int64)),
		})
	}
	slices.SortFunc(info.Members, func(a, b engine.MemberInfo) int { return a.Since.Compare(b.Since) })
	return info, nil
}

// Durables lists the durable subscriptions by name.
func (e *Engine) Durables(ctx context.Context) (all []engine.NamedDurable, err error) {
	r, err := e.readRegistry(ctx)
	if err != nil {
		return nil, err
	}
	for _, record := range r.records {
		all = append(all, engine.NamedDurable{Engine: &durable{engine: e, name: record.name, listed: true}, Name: record.name})
	}
	return all, nil
}

// inChunks repeats a script until it is done, and adds up the messages that it handled.
// The script returns their number and a bookmark for its next run, which is 0 at the end.
func (d *durable) inChunks(ctx context.Context, script core.OnceScript) (n int, err error) {
	r, _, err := d.find(ctx)
	if err != nil {
		return 0, err
	}
	for bookmark := int64(0); ; {
		reply, err := d.engine.EvalOnce(ctx, script, []string{d.engine.durableKey(r)}, bookmark).Int64Slice()
		if err != nil {
			return n, nilAsNotFound(err)
		}
		if n, bookmark = n+int(reply[0]), reply[1]; bookmark == 0 {
			return n, nil
		}
	}
}

func (d *durable) Purge(ctx context.Context) (int, error) { return d.inChunks(ctx, purgeScript) }

func (d *durable) Parked(ctx context.Context, after uint64, limit int) ([]engine.Delivery, error) {
	r, _, err := d.find(ctx)
	if err != nil {
		return nil, err
	}
	reply, err := d.engine.Eval(ctx, parkedScript, []string{d.engine.durableKey(r)}, after, limit, takeBytes).Slice()
	return parseDeliveries(reply), nilAsNotFound(err)
}

func (d *durable) Retry(ctx context.Context, ids []uint64) (int, error) {
	if len(ids) == 0 {
		return d.inChunks(ctx, retryAllScript)
	}
	return d.onParked(ctx, "retry", ids)
}

func (d *durable) DeleteParked(ctx context.Context, ids []uint64) (int, error) {
	return d.onParked(ctx, "delete", ids)
}

// onParked runs lua/some_parked.lua.
func (d *durable) onParked(ctx context.Context, action string, ids []uint64) (int, error) {
	r, _, err := d.find(ctx)
	if err != nil {
		return 0, err
	}
	args := []any{action}
	for _, id := range ids {
		args = append(args, streamID(id))
	}
	missing, err := d.engine.EvalOnce(ctx, someParkedScript, []string{d.engine.durableKey(r)}, args...).Int()
	if err != nil {
		return 0, nilAsNotFound(err)
	} else if missing > 0 {
		return 0, fmt.Errorf("parked message %d %w", ids[missing-1], pubsub.ErrNotFound)
	}
	return len(ids), nil
}
