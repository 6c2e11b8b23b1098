// Package redisrpc is calls on Redis. Callers and workers show that they are alive with
// heartbeats, and bodies go through the user's stream store. Every operation is a
// function in rpc.lua.
package redisrpc

import (
	"context"
	_ "embed"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/store"
)

// How many heartbeats each side of a call may miss.
const callerMissLimit, workerMissLimit = 6, 4

var (
	//go:embed rpc.lua
	callLua    string
	callScript = core.NewScript(callLua)

	errCallLost = fmt.Errorf("%w: Redis has restarted or lost its data", store.ErrLost)
)

// A heartbeatKey names something that this process sends heartbeats for: a role, and the
// id of the call, the claim or the stream.
type heartbeatKey struct {
	role byte
	id   string
}

// The roles, as rpc.lua knows them.
const asCaller, asWorker, asStreamOwner = 'c', 'w', 's'

// A heartbeatEntry says what to send for a heartbeatKey, and how to end it.
type heartbeatEntry struct {
	subject string // the call's id or the stream's row, as rpc.lua takes it
	onClose func() // ends the call or removes the stream when the DB closes
}

// Engine implements [engine.Calls].
type Engine struct {
	*core.Server
	started sync.Once

	heartbeatsMu sync.Mutex // guards heartbeats
	heartbeats   map[heartbeatKey]heartbeatEntry
}

// New returns the engine on a server.
func New(c *core.Server) *Engine {
	return &Engine{Server: c, heartbeats: map[heartbeatKey]heartbeatEntry{}}
}

// Limits returns the handle's limits on names and messages.
func (e *Engine) Limits() store.Limits { return e.ServerConfig.Limits }

// Logger returns the handle's logger.
func (e *Engine) Logger() *slog.Logger { return e.ServerConfig.Logger }

// run runs an operation of rpc.lua.
func (e *Engine) run(ctx context.Context, op string, args ...any) (core.OpReply, error) {
	keys, beat := []string{e.Key("rpc", "calls"), e.Key("rpc", "streams")}, e.Heartbeat.Milliseconds()
	args = append([]any{op, e.Key("rpc", ""), e.Channel("rpc", ""), callerMissLimit * beat, workerMissLimit * beat}, args...)
	return e.Eval(ctx, callScript, keys, args...).Slice()
}

// start starts the heartbeats and the removal of orphaned bodies, on its first call.
func (e *Engine) start() {
	e.started.Do(func() {
		e.everyHeartbeat(e.sendHeartbeats)
		if e.Streams != nil {
			e.everyHeartbeat(func() { _ = e.GC(e.Lifetime) }) // the next round tries again
		}
	})
}

func (e *Engine) everyHeartbeat(job func()) {
	e.Spawn(func() {
		for ticks := time.Tick(e.Heartbeat); ; job() {
			select {
			case <-ticks:
			case <-e.Lifetime.Done():
				return
			}
		}
	})
}

// startHeartbeats adds an entry. If the DB is closing, it calls the entry's onClose and
// fails.
func (e *Engine) startHeartbeats(key heartbeatKey, entry heartbeatEntry) error {
	e.start()
	e.heartbeatsMu.Lock()
	err := e.Check(context.Background())
	if err == nil {
		e.heartbeats[key] = entry
	}
	e.heartbeatsMu.Unlock()
	if err != nil {
		entry.onClose()
	}
	return err
}

// stopHeartbeats removes an entry, and returns its subject, or "" if there was none.
func (e *Engine) stopHeartbeats(key heartbeatKey) (subject string) {
	e.heartbeatsMu.Lock()
	defer e.heartbeatsMu.Unlock()
	subject = e.heartbeats[key].subject
	delete(e.heartbeats, key)
	return subject
}

func (e *Engine) sendHeartbeats() {
	var items []any
	e.heartbeatsMu.Lock()
	for key, entry := range e.heartbeats {
		items = append(items, string(key.role)+entry.subject)
	}
	e.heartbeatsMu.Unlock()
	for batch := range slices.Chunk(items, 500) {
		ctx, cancel := context.WithTimeout(e.Lifetime, e.Heartbeat)
		_, _ = e.run(ctx, "heartbeat", batch...) // a few may be missed
		cancel()
	}
}

// Close withdraws this handle's calls, fails those that it is serving, and removes its
// bodies.
func (e *Engine) Close() error {
	e.heartbeatsMu.Lock()
	entries := slices.Collect(maps.Values(e.heartbeats))
	e.heartbeatsMu.Unlock()
	for _, entry := range entries {
		entry.onClose()
	}
	return nil
}

// Info counts the calls of each endpoint, and the bodies.
func (e *Engine) Info(ctx context.Context) (engine.CallsInfo, error) {
	v, err := e.run(ctx, "info")
	if err != nil {
		return engine.CallsInfo{}, err
	}
	endpoints := map[string]engine.EndpointInfo{}
	for call := range slices.Chunk(v[2:], 3) {
		name, since := call.Text(0), time.UnixMicro(call.Number(2))
		info := endpoints[name]
		if info.Oldest.IsZero() || since.Before(info.Oldest) {
			info.Name, info.Oldest = name, since
		}
		switch call.Text(1) {
		case "queued":
			info.Queued++
		case "running":
			info.Running++
		default:
			info.Finished++
		}
		endpoints[name] = info
	}
	all := engine.CallsInfo{Endpoints: []engine.EndpointInfo{}, Streams: int(v.Number(1))}
	for _, name := range slices.Sorted(maps.Keys(endpoints)) {
		all.Endpoints = append(all.Endpoints, endpoints[name])
	}
	all.Workers, err = e.workers(ctx)
	return all, err
}

// parseEnvelope reads a request or a response, which follows the id of its call.
func parseEnvelope(v core.OpReply) engine.Envelope {
	return engine.Envelope{
		Outcome: engine.Outcome(v.Number(2)), Payload: []byte(v.Text(3)), Stream: v.Text(4), Size: v.Number(5), Headers: engine.Headers(v.Text(7)),
	}
}
