package redispubsub

import (
	"context"
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/store"
)

// Redis queues all that one publish sends to a subscriber before it writes any of it, and
// disconnects the subscriber if that passes its client-output-buffer-limit. However fast the
// subscriber reads, it would get nothing, so such a publish is refused instead.

const (
	// defaultOutputLimit is Redis's default, which is assumed if the server denies CONFIG.
	defaultOutputLimit = 32 << 20
	// uncheckedOutput is how much a publish may send without regard to the limit.
	uncheckedOutput = 256 << 10
	// outputLimitTTL is how long a limit that was read is relied on to let publishes through.
	outputLimitTTL = time.Second
)

// An outputLimit is the server's hard limit for subscribers, as it was at some time.
type outputLimit struct {
	bytes int64 // 0 if there is none
	read  time.Time
}

func (l *outputLimit) allows(size int64) bool { return l.bytes == 0 || size < l.bytes }

// An audienceFilter returns the messages of a batch that may have a subscriber.
type audienceFilter func(context.Context, []engine.Publication) ([]engine.Publication, error)

// checkOutputLimit refuses a batch that could disconnect a plain subscriber. Redis does not
// tell who subscribes to what, so one subscriber is assumed to have every subscription.
func (e *Engine) checkOutputLimit(ctx context.Context, batch []engine.Publication, withSubscribers audienceFilter) error {
	size := bufferedSize(batch)
	if size <= uncheckedOutput {
		return nil
	}
	if limit := e.outputLimit.Load(); limit != nil && time.Since(limit.read) < outputLimitTTL && limit.allows(size) {
		return nil
	}
	return e.Retry(ctx, func(ctx context.Context) error {
		limit, err := e.readOutputLimit(ctx)
		if err != nil || limit.allows(size) {
			return err
		}
		heard, err := withSubscribers(ctx, batch)
		if size := bufferedSize(heard); err == nil && !limit.allows(size) {
			return fmt.Errorf("%w: Redis would buffer %d bytes for a subscriber, and disconnects one at %d; "+
				"publish less at a time, or raise its client-output-buffer-limit for pubsub", store.ErrTooLarge, size, limit.bytes)
		}
		return err
	})
}

// bufferedSize returns about how much memory Redis counts for a subscriber that is sent batch.
func bufferedSize(batch []engine.Publication) int64 {
	var total, largest int64
	for i := range batch {
		size := replySize(engine.Message{Channel: batch[i].Channel, Payload: batch[i].Payload})
		total, largest = total+size, max(largest, size)
	}
	// The allocator rounds a block up to one of four sizes between two powers of two. Small
	// replies share blocks of 16 KiB, each with a header.
	step := int64(1) << max(bits.Len64(uint64(largest))-3, 0)
	return total + step - largest%step + total/256
}

func (e *Engine) readOutputLimit(ctx context.Context) (*outputLimit, error) {
	const setting = "client-output-buffer-limit"
	settings, err := e.Client.ConfigGet(ctx, setting).Result()
	if err != nil && !core.IsRefusal(err) {
		return nil, err
	}
	limit := &outputLimit{bytes: defaultOutputLimit, read: time.Now()}
	words := strings.Fields(settings[setting])
	if i := slices.Index(words, "pubsub"); i >= 0 && i+1 < len(words) {
		if n, err := strconv.ParseInt(words[i+1], 10, 64); err == nil {
			limit.bytes = n
		}
	}
	e.outputLimit.Store(limit)
	return limit, nil
}

// withSubscribers returns the messages of batch that may have a plain subscriber.
func (e *Engine) withSubscribers(ctx context.Context, batch []engine.Publication) ([]engine.Publication, error) {
	channels := map[string]struct{}{}
	for i := range batch {
		channels[batch[i].Channel] = struct{}{}
	}
	pipe := e.Client.Pipeline()
	patterns, counts := pipe.PubSubNumPat(ctx), pipe.PubSubNumSub(ctx, slices.Collect(maps.Keys(channels))...)
	if _, err := pipe.Exec(ctx); err != nil && !core.IsRefusal(err) {
		return nil, err
	} else if err != nil || patterns.Val() > 0 {
		return batch, nil
	}
	return slices.DeleteFunc(slices.Clone(batch), func(p engine.Publication) bool { return counts.Val()[p.Channel] == 0 }), nil
}
