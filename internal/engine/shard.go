package engine

import "context"

// Shards is the part of [PubSub] for shard channels. They are a namespace of their own,
// which only subscriptions of [KindSMessage] reach.
type Shards interface {
	SPublish(ctx context.Context, channel string, payload []byte) (int, error)
	ShardChannels(ctx context.Context, patterns []string) ([]string, error)
	ShardNumSub(ctx context.Context, channels []string) ([]int, error)
}
