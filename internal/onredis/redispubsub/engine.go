// Package redispubsub is pub/sub on Redis.
//
// A plain subscriber is an inbox in this process, filled from a connection of its own
// (inbox.go, session.go, reader.go). A durable subscription is a stream with a consumer
// group (durable.go, member.go, lua/). Publishers match channels against a cached
// registry of the durable subscriptions, and append to the streams themselves
// (registry.go, publish.go). A log is a stream without a group (log.go).
package redispubsub

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/pattern"
)

// Engine implements [engine.PubSub].
type Engine struct {
	*core.Server
	registryKey, versionKey string
	shardPrefix             string
	registry                atomic.Pointer[registry]    // as last read; nil before that
	outputLimit             atomic.Pointer[outputLimit] // likewise

	inboxes  sync.Map // a set of *inbox
	payloads payloadTable
}

// New returns the engine on a server.
func New(c *core.Server) *Engine {
	return &Engine{Server: c, registryKey: c.Key("durables"), versionKey: c.Key("durables", "version"), shardPrefix: c.ShardPrefix()}
}

// Close has nothing to do: inboxes and members end with the server's Lifetime, and the
// server's Close waits for them.
func (e *Engine) Close() error { return nil }

// Channels lists the channels that have a plain or a durable subscriber.
func (e *Engine) Channels(ctx context.Context, patterns []string) ([]string, error) {
	if err := e.Limits.CheckNames(patterns...); err != nil {
		return nil, err
	}
	r, err := e.readRegistry(ctx)
	if err != nil {
		return nil, err
	}
	channels, err := core.Fetch(ctx, e.Server, func(ctx context.Context) ([]string, error) { return e.Client.PubSubChannels(ctx, "*").Result() })
	if err != nil {
		return nil, err
	}
	wanted := pattern.NewSet(patterns)
	channels = slices.DeleteFunc(slices.AppendSeq(channels, maps.Keys(r.byChannel)), func(channel string) bool {
		return strings.HasPrefix(channel, core.InternalChannelPrefix) || len(patterns) > 0 && len(wanted.Match(channel)) == 0
	})
	slices.Sort(channels)
	return slices.Compact(channels), nil
}

// NumSub counts the plain and durable subscribers of each channel.
func (e *Engine) NumSub(ctx context.Context, channels []string) ([]int, error) {
	if err := e.Limits.CheckNames(channels...); err != nil {
		return nil, err
	}
	return e.numSub(ctx, channels)
}

// numSub is NumSub without the limit on names, which other Redis clients do not keep.
func (e *Engine) numSub(ctx context.Context, channels []string) ([]int, error) {
	r, err := e.readRegistry(ctx)
	if err != nil {
		return nil, err
	}
	counts := make([]int, len(channels))
	err = e.Retry(ctx, func(ctx context.Context) error {
		plain, err := e.Client.PubSubNumSub(ctx, channels...).Result()
		for i, channel := range channels {
			counts[i] = int(plain[channel]) + len(r.byChannel[channel])
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return counts, nil
}

// NumPat adds the patterns of durable subscriptions to Redis's own count.
func (e *Engine) NumPat(ctx context.Context) (int, error) {
	r, err := e.readRegistry(ctx)
	if err != nil {
		return 0, err
	}
	plain, err := core.Fetch(ctx, e.Server, func(ctx context.Context) (int64, error) { return e.Client.PubSubNumPat(ctx).Result() })
	if err != nil {
		return 0, err
	}
	return int(plain) + len(r.byPattern), nil
}

// Info lists only this handle's subscribers and their patterns, because Redis does not
// tell who subscribes to what.
func (e *Engine) Info(ctx context.Context) (info engine.PubSubInfo, err error) {
	info = engine.PubSubInfo{Channels: []engine.Topic{}, Patterns: []engine.Topic{}, Subscribers: []engine.SubscriberInfo{}}
	channels, err := e.Channels(ctx, nil)
	if err != nil {
		return engine.PubSubInfo{}, err
	}
	counts, err := e.numSub(ctx, channels)
	if err != nil {
		return engine.PubSubInfo{}, err
	}
	for i, channel := range channels {
		info.Channels = append(info.Channels, engine.Topic{Name: channel, Subscribers: counts[i]})
	}
	durables, err := e.readRegistry(ctx)
	if err != nil {
		return engine.PubSubInfo{}, err
	}

	patterns := map[string]int{}
	count := func(names []string) {
		for _, name := range names {
			patterns[name]++
		}
	}
	for _, durable := range slices.Concat(durables.records, durables.logs) {
		count(durable.config().Patterns)
	}
	for in := range e.inboxes.Range {
		subscriber := in.(*inbox).info()
		info.Subscribers = append(info.Subscribers, subscriber)
		count(subscriber.Patterns)
	}
	slices.SortFunc(info.Subscribers, func(a, b engine.SubscriberInfo) int { return a.Since.Compare(b.Since) })
	for _, name := range slices.Sorted(maps.Keys(patterns)) {
		info.Patterns = append(info.Patterns, engine.Topic{Name: name, Subscribers: patterns[name]})
	}

	// The count stays 0 if there has been no publish, or the server withholds INFO.
	stats := e.Client.InfoMap(ctx, "commandstats").Item("Commandstats", "cmdstat_publish")
	_, _ = fmt.Sscanf(stats, "calls=%d", &info.Published)
	return info, nil
}
