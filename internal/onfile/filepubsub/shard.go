package filepubsub

import (
	"context"

	"github.com/rlitego/rlite-go/internal/engine"
)

// SPublish implements [engine.Shards].
func (e *Engine) SPublish(ctx context.Context, channel string, payload []byte) (int, error) {
	b := batch{messages: []engine.Publication{{Channel: channel, Payload: payload}}, counts: []int{0}}
	if err := e.checkPublication(&b.messages[0]); err != nil {
		return 0, err
	}
	staged, err := e.store.Stage(ctx, payload)
	if err != nil {
		return 0, err
	}
	defer staged.Release()
	size := len(channel) + entryOverhead
	if staged == nil {
		size += len(payload)
	}
	if err := e.publish(ctx, b, &publish{staged: staged, shard: true}, size); err != nil {
		return 0, err
	}
	return b.counts[0], nil
}

// ShardChannels implements [engine.Shards].
func (e *Engine) ShardChannels(ctx context.Context, patterns []string) ([]string, error) {
	return e.channels(ctx, engine.KindSMessage, patterns)
}

// ShardNumSub implements [engine.Shards].
func (e *Engine) ShardNumSub(ctx context.Context, channels []string) ([]int, error) {
	return e.numSub(ctx, engine.KindSMessage, channels)
}
