package redispubsub

import (
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// redisLog is the [engine.Log] on Redis. Logs have a registry of their own, which releases without
// logs do not read, and share its version with the durable subscriptions.
type redisLog struct {
	engine *Engine
	name   string
	listed bool // the name came from the registry, so this handle's limit on names does not apply
}

func (e *Engine) logsKey() string { return e.Key("durables", "logs") }

// Log returns a handle for a log, which need not exist.
func (e *Engine) Log(name string) engine.Log { return &redisLog{engine: e, name: name} }

// Logs lists the logs by name.
func (e *Engine) Logs(ctx context.Context) (all []engine.NamedLog, err error) {
	r, err := e.readRegistry(ctx)
	if err != nil {
		return nil, err
	}
	for _, record := range r.logs {
		all = append(all, engine.NamedLog{Engine: &redisLog{engine: e, name: record.name, listed: true}, Name: record.name})
	}
	return all, nil
}

func parseLog(name, text string) (*durableRecord, error) {
	r := &durableRecord{name: name, isLog: true}
	if err := json.Unmarshal([]byte(text), r); err != nil {
		return nil, store.Corrupt("the record of the log %.100q: %v", name, err)
	}
	return r, nil
}

// find returns the record, and its text as stored.
func (l *redisLog) find(ctx context.Context) (r *durableRecord, text string, err error) {
	e := l.engine
	if err := e.Limits.CheckName(l.name); err != nil && !l.listed {
		return nil, "", err
	}
	text, err = core.Fetch(ctx, e.Server, func(ctx context.Context) (string, error) { return e.Client.HGet(ctx, e.logsKey(), l.name).Result() })
	if err != nil {
		return nil, "", nilAsNotFound(err)
	}
	r, err = parseLog(l.name, text)
	return r, text, err
}

// configure stores a record with config, unless the registry no longer has the text old.
func (l *redisLog) configure(ctx context.Context, r *durableRecord, old string, config engine.LogConfig) (stored bool, err error) {
	e := l.engine
	if err := e.Limits.CheckNames(slices.Concat([]string{l.name}, config.Channels, config.Patterns)...); err != nil {
		return false, err
	}
	r.setConfig(&engine.DurableConfig{
		Channels: config.Channels, Patterns: config.Patterns, MaxBytes: config.MaxBytes, MaxAge: config.MaxAge, Overflow: engine.DropOldest,
	})
	r.MaxEntries = config.MaxEntries
	text, err := json.Marshal(r)
	if err != nil {
		return false, err
	}
	stored, err = e.EvalOnce(ctx, configureLogScript, []string{e.durableKey(r), e.logsKey(), e.versionKey},
		l.name, old, text, core.NewID(), r.MaxEntries, r.MaxBytes, micros(r.MaxAge)).Bool()
	if err == nil {
		e.awaitPublishers() // even after losing a race, since the winner may have made the same change just now
	}
	return stored, err
}

// awaitPublishers returns once every publisher's copy of the registry has expired.
func (e *Engine) awaitPublishers() {
	e.registry.Store(nil)
	time.Sleep(registryCacheTTL + time.Millisecond)
}

func (l *redisLog) Create(ctx context.Context, config engine.LogConfig) error {
	stored, err := l.configure(ctx, &durableRecord{isLog: true, ID: core.NewID(), Created: time.Now()}, "", config)
	if err == nil && !stored {
		return pubsub.ErrExists
	}
	return err
}

func (l *redisLog) Update(ctx context.Context, config engine.LogConfig) error {
	for {
		r, old, err := l.find(ctx)
		if err != nil {
			return err
		}
		if stored, err := l.configure(ctx, r, old, config); err != nil {
			return err
		} else if stored {
			_, err = l.describe(ctx, r)
			return unlessInterrupted(ctx, err)
		}
	}
}

func (l *redisLog) Info(ctx context.Context) (engine.LogInfo, error) {
	r, _, err := l.find(ctx)
	if err != nil {
		return engine.LogInfo{}, err
	}
	return l.describe(ctx, r)
}

// describe also deletes all the entries that are past the limits.
func (l *redisLog) describe(ctx context.Context, r *durableRecord) (engine.LogInfo, error) {
	for {
		reply, err := l.engine.Eval(ctx, logInfoScript, []string{l.engine.durableKey(r)}).Int64Slice()
		if err != nil {
			return engine.LogInfo{}, nilAsNotFound(err)
		} else if more := reply[4] != 0; more {
			continue
		}
		c := r.config()
		info := engine.LogInfo{
			Created: r.Created, FirstSeq: uint64(reply[0]), LastSeq: uint64(reply[1]), Bytes: reply[2],
			Config: engine.LogConfig{Channels: c.Channels, Patterns: c.Patterns, MaxEntries: r.MaxEntries, MaxAge: c.MaxAge, MaxBytes: c.MaxBytes},
		}
		if reply[3] != 0 {
			info.Oldest = time.UnixMicro(reply[3])
		}
		return info, nil
	}
}

func (l *redisLog) Delete(ctx context.Context) error {
	for e := l.engine; ; {
		r, text, err := l.find(ctx)
		if err != nil {
			return err
		}
		keys := []string{e.durableKey(r), e.logsKey(), e.versionKey}
		if deleted, err := e.EvalOnce(ctx, deleteLogScript, keys, l.name, text, core.NewID()).Bool(); deleted || err != nil {
			return err
		}
	}
}
