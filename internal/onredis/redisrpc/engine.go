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

// A heartbeatKey is a part in a call that needs heartbeats: a role, and the id of the call or
// of a stream.
type heartbeatKey struct {
	role byte
	id   string
}

// The roles, as rpc.lua knows them.
const asCaller, asWorker, asStreamOwner = 'c', 'w', 's'

// A heartbeatEntry is how a duty is kept up and ended.
type heartbeatEntry struct {
	subject string // of the heartbeats
	onClose func() // for Close
}

// Engine is the engine of rpc on Redis.
type Engine struct {
	*core.Server
	started sync.Once

	heartbeatsMu sync.Mutex // guards duties
	heartbeats   map[heartbeatKey]heartbeatEntry
}

// New returns the engine on a server.
func New(c *core.Server) *Engine {
	return &Engine{Server: c, heartbeats: map[heartbeatKey]heartbeatEntry{}}
}

func (e *Engine) Limits() store.Limits { return e.ServerConfig.Limits }
func (e *Engine) Logger() *slog.Logger { return e.ServerConfig.Logger }

// run runs an operation of rpc.lua.
func (e *Engine) run(ctx context.Context, op string, args ...any) (core.OpReply, error) {
	keys, beat := []string{e.Key("rpc", "calls"), e.Key("rpc", "streams")}, e.Heartbeat.Milliseconds()
	args = append([]any{op, e.Key("rpc", ""), e.Channel("rpc", ""), callerMissLimit * beat, workerMissLimit * beat}, args...)
	return e.Eval(ctx, callScript, keys, args...).Slice()
}

// start begins the work in the background, unless it has begun.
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

// startHeartbeats starts a duty's heartbeats. If the DB is closing, it resigns instead.
func (e *Engine) startHeartbeats(d heartbeatKey, p heartbeatEntry) error {
	e.start()
	e.heartbeatsMu.Lock()
	err := e.Check(context.Background())
	if err == nil {
		e.heartbeats[d] = p
	}
	e.heartbeatsMu.Unlock()
	if err != nil {
		p.onClose()
	}
	return err
}

// stopHeartbeats ends a duty's heartbeats, and returns their subject if there were any.
func (e *Engine) stopHeartbeats(d heartbeatKey) (subject string) {
	e.heartbeatsMu.Lock()
	defer e.heartbeatsMu.Unlock()
	subject = e.heartbeats[d].subject
	delete(e.heartbeats, d)
	return subject
}

func (e *Engine) sendHeartbeats() {
	var items []any
	e.heartbeatsMu.Lock()
	for d, p := range e.heartbeats {
		items = append(items, string(d.role)+p.subject)
	}
	e.heartbeatsMu.Unlock()
	for batch := range slices.Chunk(items, 500) {
		ctx, cancel := context.WithTimeout(e.Lifetime, e.Heartbeat)
		_, _ = e.run(ctx, "heartbeat", batch...) // a few may be missed
		cancel()
	}
}

func (e *Engine) Close() error {
	e.heartbeatsMu.Lock()
	entries := slices.Collect(maps.Values(e.heartbeats))
	e.heartbeatsMu.Unlock()
	for _, p := range entries {
		p.onClose()
	}
	return nil
}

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
	return all, nil
}

// parseEnvelope reads a request or a response, which follows the id of its call.
func parseEnvelope(v core.OpReply) engine.Envelope {
	return engine.Envelope{Outcome: engine.Outcome(v.Number(2)), Payload: []byte(v.Text(3)), Stream: v.Text(4), Size: v.Number(5)}
}
