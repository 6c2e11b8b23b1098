package redispubsub

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/pattern"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// A durableRecord is a durable subscription's configuration, stored as JSON in the
// registry. Names are []byte because JSON's strings hold only UTF-8. A log's
// record has the same form, in a hash of its own.
type durableRecord struct {
	name  string
	isLog bool

	ID          string          `json:"id"` // differs between subscriptions that have had the same name
	Created     time.Time       `json:"created"`
	Channels    [][]byte        `json:"channels"`
	Patterns    [][]byte        `json:"patterns"`
	MaxBytes    int64           `json:"max_bytes"`
	MaxAge      time.Duration   `json:"max_age_ns"`
	MaxAttempts int             `json:"max_attempts"`
	Overflow    pubsub.Overflow `json:"overflow"`
	MaxEntries  int64           `json:"max_entries,omitempty"` // of a log
}

func parseDurable(name, text string) (*durableRecord, error) {
	r := &durableRecord{name: name}
	if err := json.Unmarshal([]byte(text), r); err != nil {
		return nil, store.Corrupt("the record of the durable subscription %.100q: %v", name, err)
	}
	return r, nil
}

func convertNames[To, From string | []byte](names []From) []To {
	all := make([]To, len(names))
	for i, name := range names {
		all[i] = To(name)
	}
	return all
}

func (r *durableRecord) config() engine.DurableConfig {
	return engine.DurableConfig{
		Channels: convertNames[string](r.Channels), Patterns: convertNames[string](r.Patterns),
		MaxBytes: r.MaxBytes, MaxAge: r.MaxAge, MaxAttempts: r.MaxAttempts, Overflow: engine.Overflow(r.Overflow),
	}
}

func (r *durableRecord) setConfig(c *engine.DurableConfig) {
	r.Channels, r.Patterns = convertNames[[]byte](c.Channels), convertNames[[]byte](c.Patterns)
	r.MaxBytes, r.MaxAge, r.MaxAttempts, r.Overflow = c.MaxBytes, c.MaxAge, c.MaxAttempts, pubsub.Overflow(c.Overflow)
}

func (e *Engine) durableKey(r *durableRecord) string {
	if r.isLog {
		return e.Key("durables", "log", r.ID)
	}
	return e.Key("durable", r.ID)
}

// registryCacheTTL is how long after asking for the version a publisher relies on its
// copy of the registry. Creating or changing a subscription waits that long, so
// every publish that starts after it returns sees the change.
const registryCacheTTL = 5 * time.Millisecond

// A registry is all the durable subscriptions and logs at one version. Publishers match
// channels against their copy.
type registry struct {
	read     time.Time    // when the registry was requested from Redis
	verified atomic.Int64 // the time after read at which a publish last checked the version and the server's role

	version              string           // random; "" if there has been no subscription
	records, logs        []*durableRecord // sorted by name
	byChannel, byPattern map[string][]*durableRecord

	mu       sync.Mutex // guards patterns, which compile as they are used
	patterns *pattern.Set
}

// A durableRoute is how a message reaches a durable subscription.
type durableRoute struct {
	record  *durableRecord
	kind    engine.Kind
	pattern string
}

// readRegistry reads the registry from Redis, and caches it for publishers.
func (e *Engine) readRegistry(ctx context.Context) (*registry, error) {
	asked := time.Now()
	var version *goredis.StringCmd
	var all, logs *goredis.MapStringStringCmd
	err := e.Retry(ctx, func(ctx context.Context) error {
		// In this order, a change in between leaves a version that is found stale.
		pipe := e.Client.Pipeline()
		version, all = pipe.GetRange(ctx, e.versionKey, 0, -1), pipe.HGetAll(ctx, e.registryKey)
		logs = pipe.HGetAll(ctx, e.logsKey())
		_, err := pipe.Exec(ctx)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("read the durable subscriptions: %w", err)
	}
	r := &registry{read: asked, version: version.Val(), byChannel: map[string][]*durableRecord{}, byPattern: map[string][]*durableRecord{}}
	r.verified.Store(int64(-registryCacheTTL)) // this read did not ask for the role, so the next publish must
	for _, name := range slices.Sorted(maps.Keys(all.Val())) {
		record, err := parseDurable(name, all.Val()[name])
		if err != nil {
			return nil, err
		}
		r.records = append(r.records, record)
	}
	for _, name := range slices.Sorted(maps.Keys(logs.Val())) {
		record, err := parseLog(name, logs.Val()[name])
		if err != nil {
			return nil, err
		}
		r.logs = append(r.logs, record)
	}
	for _, record := range slices.Concat(r.records, r.logs) {
		for _, channel := range record.Channels {
			r.byChannel[string(channel)] = append(r.byChannel[string(channel)], record)
		}
		for _, p := range record.Patterns {
			r.byPattern[string(p)] = append(r.byPattern[string(p)], record)
		}
	}
	r.patterns = pattern.NewSet(slices.Sorted(maps.Keys(r.byPattern)))
	e.registry.Store(r)
	return r, nil
}

// route returns one route for each subscription that wants the channel.
func (r *registry) route(channel string) (routes []durableRoute) {
	for _, record := range r.byChannel[channel] {
		routes = append(routes, durableRoute{record: record})
	}
	if len(r.byPattern) == 0 {
		return routes
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, p := range r.patterns.Match(channel) {
		for _, record := range r.byPattern[p] {
			if !slices.ContainsFunc(routes, func(to durableRoute) bool { return to.record == record }) {
				routes = append(routes, durableRoute{record, engine.KindPMessage, p})
			}
		}
	}
	return routes
}

func (r *registry) wantsAny(batch []engine.Publication) bool {
	return slices.ContainsFunc(batch, func(p engine.Publication) bool { return len(r.route(p.Channel)) > 0 })
}
