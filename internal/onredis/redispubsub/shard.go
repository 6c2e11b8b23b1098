package redispubsub

import (
	"context"
	"slices"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/pattern"
)

// SPublish sends one message to a shard channel. These are Redis's own, so they need Redis 7.
func (e *Engine) SPublish(ctx context.Context, channel string, payload []byte) (int, error) {
	if err := e.checkPublication(engine.Publication{Channel: channel, Payload: payload}); err != nil {
		return 0, err
	}
	channel = e.shardPrefix + channel
	if err := e.checkOutputLimit(ctx, []engine.Publication{{Channel: channel, Payload: payload}}, e.withShardSubscribers); err != nil {
		return 0, err
	}
	return core.Fetch(ctx, e.Server, func(ctx context.Context) (int, error) {
		conn := e.Client.Conn()
		pipe, publish := conn.Pipeline(), goredis.NewIntCmd(ctx, "spublish", channel, payload)
		guard := &core.NoRetryCmd{Cmder: publish}
		_ = pipe.Process(ctx, guard) // only queues it
		hello := e.queueHello(ctx, pipe)
		_, err := pipe.Exec(ctx)
		if core.IsReplica(hello) {
			defer conn.Close()
			return 0, e.publishedOnReplica(ctx, conn, publish)
		}
		_ = conn.Close() // SizeRefusal needs a connection, and the pool may have only one
		if refusal := e.SizeRefusal(ctx, err, payload); refusal != nil {
			return 0, refusal
		}
		return int(publish.Val()), e.uncertainIfSent(guard, err)
	})
}

// withShardSubscribers is withSubscribers for one message to a shard channel.
func (e *Engine) withShardSubscribers(ctx context.Context, batch []engine.Publication) ([]engine.Publication, error) {
	counts, err := e.Client.PubSubShardNumSub(ctx, batch[0].Channel).Result()
	if core.IsRefusal(err) || counts[batch[0].Channel] > 0 {
		return batch, nil
	}
	return nil, err
}

// withPrefix returns names with a prefix before each.
func withPrefix(prefix string, names []string) []string {
	prefixed := make([]string, len(names))
	for i, name := range names {
		prefixed[i] = prefix + name
	}
	return prefixed
}

// ShardChannels lists the shard channels that have a subscriber.
func (e *Engine) ShardChannels(ctx context.Context, patterns []string) ([]string, error) {
	if err := e.Limits.CheckNames(patterns...); err != nil {
		return nil, err
	}
	all, err := core.Fetch(ctx, e.Server, func(ctx context.Context) ([]string, error) {
		return e.Client.PubSubShardChannels(ctx, "*").Result()
	})
	channels, wanted := all[:0], pattern.NewSet(patterns)
	for _, name := range all {
		if channel, ours := strings.CutPrefix(name, e.shardPrefix); ours && (len(patterns) == 0 || len(wanted.Match(channel)) > 0) {
			channels = append(channels, channel)
		}
	}
	slices.Sort(channels)
	return channels, err
}

// ShardNumSub counts the subscribers of each shard channel.
func (e *Engine) ShardNumSub(ctx context.Context, channels []string) ([]int, error) {
	if err := e.Limits.CheckNames(channels...); err != nil {
		return nil, err
	}
	channels = withPrefix(e.shardPrefix, channels)
	byChannel, err := core.Fetch(ctx, e.Server, func(ctx context.Context) (map[string]int64, error) {
		return e.Client.PubSubShardNumSub(ctx, channels...).Result()
	})
	if err != nil {
		return nil, err
	}
	counts := make([]int, len(channels))
	for i, channel := range channels {
		counts[i] = int(byChannel[channel])
	}
	return counts, nil
}
