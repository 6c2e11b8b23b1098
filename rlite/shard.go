package rlite

import "context"

// SPublish is [DB.Publish] for a shard channel, as in Redis 7. Shard channels are a
// namespace of their own: only [pubsub.Subscriber.SSubscribe] reaches them, and no
// pattern, durable subscription or channel of the same name does.
func (db *DB) SPublish(ctx context.Context, channel string, payload []byte) (int, error) {
	return db.engines.PubSub.SPublish(ctx, channel, payload)
}

// ShardChannels is [DB.Channels] for shard channels.
func (db *DB) ShardChannels(ctx context.Context, patterns ...string) ([]string, error) {
	return db.engines.PubSub.ShardChannels(ctx, patterns)
}

// ShardNumSub is [DB.NumSub] for shard channels.
func (db *DB) ShardNumSub(ctx context.Context, channels ...string) ([]int, error) {
	return db.engines.PubSub.ShardNumSub(ctx, channels)
}
