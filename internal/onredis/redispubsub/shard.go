package redispubsub

import (
	"context"
	"slices"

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
	return core.Fetch(ctx, e.Server, func(ctx context.Context) (int, error) {
		publish := goredis.NewIntCmd(ctx, "spublish", channel, payload)
		guard := &core.NoRetryCmd{Cmder: publish}
		err := e.Client.Process(ctx, guard)
		return int(publish.Val()), e.uncertainIfSent(guard, err)
	})
}

// ShardChannels lists the shard channels that have a subscriber.
func (e *Engine) ShardChannels(ctx context.Context, patterns []string) ([]string, error) {
	if err := e.Limits.CheckNames(patterns...); err != nil {
		return nil, err
	}
	channels, err := core.Fetch(ctx, e.Server, func(ctx context.Context) ([]string, error) {
		return e.Client.PubSubShardChannels(ctx, "*").Result()
	})
	if wanted := pattern.NewSet(patterns); len(patterns) > 0 {
		channels = slices.DeleteFunc(channels, func(channel string) bool { return len(wanted.Match(channel)) == 0 })
	}
	slices.Sort(channels)
	return channels, err
}

// ShardNumSub counts the subscribers of each shard channel.
func (e *Engine) ShardNumSub(ctx context.Context, channels []string) ([]int, error) {
	if err := e.Limits.CheckNames(channels...); err != nil {
		return nil, err
	}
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
