package redispubsub

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// Publish sends one message, and returns its number of receivers.
func (e *Engine) Publish(ctx context.Context, channel string, payload []byte) (int, error) {
	return e.Send(ctx, engine.Publication{Channel: channel, Payload: payload})
}

// Send is Publish for a message that may have headers.
func (e *Engine) Send(ctx context.Context, p engine.Publication) (int, error) {
	batch, counts := [1]engine.Publication{p}, [1]int{}
	if err := e.checkPublication(batch[0]); err != nil {
		return 0, err
	}
	if err := e.publish(ctx, batch[:], counts[:]); err != nil {
		return 0, err
	}
	return counts[0], nil
}

// PublishBatch sends messages in one transaction, and returns the receivers of each.
func (e *Engine) PublishBatch(ctx context.Context, batch []engine.Publication) ([]int, error) {
	size, counts := 0, make([]int, len(batch))
	for i, p := range batch {
		if err := e.checkPublication(p); err != nil {
			return nil, fmt.Errorf("message %d of the batch: %w", i+1, err)
		}
		size += len(p.Channel) + len(p.Payload) + len(p.Headers)
	}
	if err := store.CheckTransaction(size); err != nil {
		return nil, err
	}
	if err := e.publish(ctx, batch, counts); err != nil {
		return nil, err
	}
	return counts, nil
}

func (e *Engine) checkPublication(p engine.Publication) error {
	if err := e.Limits.CheckName(p.Channel); err != nil {
		return err
	}
	return e.Limits.CheckMessage(p.Payload)
}

// publish uses a script only if a durable subscription wants some of the batch,
// because a script costs the server several times what PUBLISH does.
func (e *Engine) publish(ctx context.Context, batch []engine.Publication, counts []int) (err error) {
	r := e.registry.Load()
	if r == nil {
		if r, err = e.readRegistry(ctx); err != nil {
			return err
		}
	}
	if r.wantsAny(batch) {
		return e.publishDurably(ctx, r, batch, counts, false)
	}
	asked := time.Since(r.read)
	if len(batch) == 1 && asked-time.Duration(r.verified.Load()) < registryCacheTTL {
		return e.publishOne(ctx, batch[0], &counts[0])
	}
	version, err := e.publishAndGetVersion(ctx, batch, counts)
	if err != nil {
		return err
	} else if version == r.version {
		r.verified.Store(int64(asked))
		return nil
	}
	// The durable subscriptions have changed, and may want what has just gone out.
	ctx = context.WithoutCancel(ctx)
	if r, err = e.readRegistry(ctx); err == nil && r.wantsAny(batch) {
		err = e.publishDurably(ctx, r, batch, counts, true)
	}
	if err != nil && !errors.Is(err, core.ErrUncertain) {
		err = fmt.Errorf("%w (%w)", err, core.ErrUncertain)
	}
	return err
}

// uncertainIfSent turns the failure of a PUBLISH that may have run into one that is not retried.
func (e *Engine) uncertainIfSent(guard *core.NoRetryCmd, err error) error {
	if guard.ReplyLost(err) {
		return fmt.Errorf("%w at %s: %s (%w)", core.ErrUnavailable, e.Location(), err.Error(), core.ErrUncertain)
	}
	return err
}

// publishOne is the fast path: a single PUBLISH.
func (e *Engine) publishOne(ctx context.Context, p engine.Publication, count *int) error {
	return e.Retry(ctx, func(ctx context.Context) error {
		publish := goredis.NewIntCmd(ctx, "publish", p.Channel, p.Payload)
		guard := &core.NoRetryCmd{Cmder: publish}
		err := e.Client.Process(ctx, guard)
		*count = int(publish.Val())
		return e.uncertainIfSent(guard, err)
	})
}

// publishAndGetVersion publishes, and reads the registry's version in the same round
// trip.
func (e *Engine) publishAndGetVersion(ctx context.Context, batch []engine.Publication, counts []int) (version string, err error) {
	err = e.Retry(ctx, func(ctx context.Context) error {
		var pipe goredis.Pipeliner
		if len(batch) > 1 {
			pipe = e.Client.TxPipeline()
		} else {
			pipe = e.Client.Pipeline()
		}
		publishes := make([]*goredis.IntCmd, len(batch))
		for i, p := range batch {
			publishes[i] = goredis.NewIntCmd(ctx, "publish", p.Channel, p.Payload)
			_ = pipe.Process(ctx, publishes[i]) // only queues it
		}
		// Unlike GET, this has no error to build for a missing key.
		get := goredis.NewStringCmd(ctx, "getrange", e.versionKey, 0, -1)
		guard := &core.NoRetryCmd{Cmder: get}
		_ = pipe.Process(ctx, guard)
		cmds, err := pipe.Exec(ctx)
		if err == nil {
			for i, publish := range publishes {
				counts[i] = int(publish.Val())
			}
			version = get.Val()
			return nil
		}
		if err := e.uncertainIfSent(guard, err); errors.Is(err, core.ErrUncertain) {
			return err
		}
		if guard.Sent && len(batch) == 1 && publishes[0].Err() == nil {
			// Only the read of the version failed, as it does while Redis loads its data.
			counts[0], version = int(publishes[0].Val()), "unknown"
			return nil
		}
		// An aborted transaction has its cause with the command that was refused.
		for _, cmd := range cmds {
			if cmd.Err() != nil && !goredis.IsExecAbortError(cmd.Err()) {
				return cmd.Err()
			}
		}
		return err
	})
	return version, err
}

// publishDurably appends to the streams and publishes in one step. With alreadyPublished
// it only appends, and it is then too late to refuse the batch or to wait for room.
func (e *Engine) publishDurably(ctx context.Context, r *registry, batch []engine.Publication, counts []int, alreadyPublished bool) error {
	var room *core.Watch
	defer func() {
		if room != nil {
			room.Close()
		}
	}()
	for {
		keys, args := []string{e.versionKey, e.Key("durables", "last")}, []any{r.version, alreadyPublished}
		var targets []*durableRecord
		for _, p := range batch {
			routes := r.route(p.Channel)
			args = append(args, p.Channel, p.Payload, string(p.Headers), len(routes))
			for _, to := range routes {
				i := slices.Index(targets, to.record)
				if i < 0 {
					i, targets, keys = len(targets), append(targets, to.record), append(keys, e.durableKey(to.record))
				}
				size := replySize(engine.Message{Kind: to.kind, Pattern: to.pattern, Channel: p.Channel, Payload: p.Payload}) + int64(len(p.Headers)) + metadataSize
				args = append(args, i+1, int(to.kind), to.pattern, size)
			}
		}
		cmd, again := e.EvalOnceReportingLoss(ctx, publishScript, keys, args)
		reply, err := cmd.Int64Slice()
		if err != nil {
			return err
		}
		switch outcome, values := reply[0], reply[1:]; outcome {
		case published:
			for i, n := range values {
				counts[i] += int(n)
			}
			return nil
		case publishStale:
			if again && !alreadyPublished { // the cause may be a loss of data, after plain subscribers got the batch
				return fmt.Errorf("%w at %s: a reply was lost, and the durable subscriptions have changed (%w)", core.ErrUnavailable, e.Location(), core.ErrUncertain)
			}
			r, err = e.readRegistry(ctx)
		case publishRefused:
			err = fmt.Errorf("%w: %.100q", pubsub.ErrFull, targets[values[0]-1].name)
		case publishBlocked:
			store.RunWaitHook(ctx)
			channel := core.InternalChannelPrefix + e.durableKey(targets[values[0]-1]) + ":room"
			if room != nil && room.Channels[0] == channel {
				err = room.Wait(ctx, core.PollInterval)
				break
			}
			if room != nil {
				room.Close()
			}
			room = e.Watch(channel) // the loop tries again before it waits
		}
		if err != nil {
			return err
		}
	}
}

// The outcomes of lua/publish.lua.
const (
	published = iota
	publishStale
	publishRefused
	publishBlocked
)

// metadataSize is what a message adds to a durable subscription's bytes beyond its
// replySize.
const metadataSize = 16
