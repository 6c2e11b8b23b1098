package main

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/pubsub"
)

// Redis's nearest equivalents delete with UNLINK, which frees memory in the background.
var heavyOperations = []heavyOperation{{
	name: "death", title: "A member dies holding %d messages; they are parked, retried and purged", usual: 30_000,
	onRlite: rliteWorker.recoverMessages, onRedis: redisWorker.recoverMessages, afterDeath: true,
}, {
	name: "backup", title: "Backup, Check and Compact of %d MiB beside a busy publisher", usual: 30, unit: mebibyte / fillSize,
	onRlite: rliteWorker.maintain, onRedis: redisWorker.maintain,
}, {
	name: "patterns", title: "A publish against six hostile patterns of %d bytes", usual: 800,
	onRlite: rliteWorker.matchPatterns, onRedis: redisWorker.matchPatterns,
}, {
	name: "fan-out", title: "A message of %d MiB to 20 durable subscriptions, and a checkpoint", usual: 2, unit: mebibyte,
	onRlite: rliteWorker.fanOut, onRedis: redisWorker.fanOut, footprint: true,
}, {
	name: "batch", title: "PublishBatch of %d messages", usual: 20_000,
	onRlite: rliteWorker.publishBatch, onRedis: redisWorker.publishBatch,
}, {
	name: "commit", title: "Commit of %d steps of four kinds", usual: 400, onRlite: rliteWorker.commitMany,
}, {
	name: "due", title: "%d scheduled messages fall due at once", usual: 20_000, onRlite: rliteWorker.manyFallDue,
}, {
	name: "channels", title: "Subscribe to %d channels, and Close", usual: 10_000,
	onRlite: rliteWorker.subscribeMany, onRedis: redisWorker.subscribeMany,
}, {
	name: "queue", title: "PutBatch, Reserve and Delete of %d items", usual: 50_000,
	onRlite: rliteWorker.bulkQueue, onRedis: redisWorker.bulkQueue,
}, {
	name: "priority", title: "Stats and Delete of a priority queue of %d items", usual: 20_000,
	onRlite: rliteWorker.bulkPriority, onRedis: redisWorker.bulkPriority,
}}

// numberedPayloads returns n small payloads that a verifier accepts.
func numberedPayloads(n int) [][]byte {
	payloads := make([][]byte, n)
	for i := range payloads {
		payloads[i] = newPayload(0, smallSize)
		setSeq(payloads[i], i)
	}
	return payloads
}

// hostilePatterns returns patterns of about n bytes, and a channel twice as long that
// matches each of them almost to its end, from every position.
func hostilePatterns(n int) (patterns []string, channel string) {
	for i := range 6 {
		patterns = append(patterns, "*"+strings.Repeat("a?", n/2)+strconv.Itoa(i)+"*")
	}
	return patterns, strings.Repeat("a", 2*n)
}

func (w rliteWorker) matchPatterns(ctx context.Context, n int) (func() error, error) {
	patterns, channel := hostilePatterns(n)
	_, err := w.PSubscribe(ctx, patterns...)
	return func() error {
		deliveries, err := w.Publish(ctx, channel, newPayload(0, smallSize))
		return cmp.Or(err, expect("deliveries", deliveries, 0))
	}, err
}

func (w redisWorker) matchPatterns(ctx context.Context, n int) (func() error, error) {
	patterns, channel := hostilePatterns(n)
	sub := w.PSubscribe(ctx, patterns...)
	w.party.closeLater(sub)
	return func() error {
		deliveries, err := w.Publish(ctx, channel, newPayload(0, smallSize)).Result()
		return cmp.Or(err, expect("deliveries", deliveries, 0))
	}, awaitConfirmations(ctx, sub, len(patterns))
}

func awaitConfirmations(ctx context.Context, sub *redis.PubSub, n int) error {
	for range n {
		if _, err := sub.Receive(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (w rliteWorker) publishBatch(ctx context.Context, n int) (func() error, error) {
	batch := make([]pubsub.Publication, n)
	for i, payload := range numberedPayloads(n) {
		batch[i] = pubsub.Publication{Channel: streamChannel, Payload: payload}
	}
	consume, err := rliteClient{DB: w.DB}.subscribe(streamChannel, newVerifier(1, n, smallSize).take)
	return inOrder(func() error {
		_, err := w.PublishBatch(ctx, batch)
		return err
	}, consume), err
}

// publishBatch uses MULTI and EXEC, since a batch is atomic.
func (w redisWorker) publishBatch(ctx context.Context, n int) (func() error, error) {
	batch := w.TxPipeline()
	for _, payload := range numberedPayloads(n) {
		batch.Publish(ctx, streamChannel, payload)
	}
	consume, err := redisClient{Client: w.Client}.subscribe(streamChannel, newVerifier(1, n, smallSize).take)
	return inOrder(func() error {
		_, err := batch.Exec(ctx)
		return err
	}, consume), err
}

func numberedNames(n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = streamChannel + "." + strconv.Itoa(i)
	}
	return names
}

func (w rliteWorker) subscribeMany(ctx context.Context, n int) (func() error, error) {
	channels := numberedNames(n)
	return func() error {
		sub, err := w.Subscribe(ctx, channels...)
		if err != nil {
			return err
		}
		return cmp.Or(expect("channels", len(sub.Channels()), n), sub.Close())
	}, nil
}

func (w redisWorker) subscribeMany(ctx context.Context, n int) (func() error, error) {
	channels := numberedNames(n)
	return func() error {
		sub := w.Subscribe(ctx, channels...)
		if err := cmp.Or(awaitConfirmations(ctx, sub, n), sub.Close()); err != nil {
			return err
		}
		return pollUntil(func() (bool, error) { // the server has noticed the close
			counts, err := w.PubSubNumSub(ctx, channels[0]).Result()
			return counts[channels[0]] == 0, err
		})
	}, nil
}

func (w rliteWorker) bulkQueue(ctx context.Context, n int) (func() error, error) {
	q, items := w.Queue("items"), numberedPayloads(n)
	return func() error {
		if _, err := q.PutBatch(ctx, items); err != nil {
			return err
		}
		for reserved := 0; reserved < n; { // one reservation may hold fewer than were asked for
			r, err := q.TryReserve(ctx, n)
			if err != nil {
				return err
			}
			reserved += len(r.Items)
		}
		return q.Delete(ctx)
	}, q.Create(ctx, 0)
}

// bulkQueue reserves by reading the list and giving it another name.
func (w redisWorker) bulkQueue(ctx context.Context, n int) (func() error, error) {
	items := make([]any, n)
	for i, payload := range numberedPayloads(n) {
		items[i] = payload
	}
	return func() error {
		if err := w.RPush(ctx, "items", items...).Err(); err != nil {
			return err
		}
		reserve := w.TxPipeline()
		reserved := reserve.LRange(ctx, "items", 0, -1)
		reserve.Rename(ctx, "items", "reserved")
		_, err := reserve.Exec(ctx)
		return cmp.Or(err, expect("items reserved", len(reserved.Val()), n), w.Unlink(ctx, "reserved").Err())
	}, nil
}

func (w rliteWorker) bulkPriority(ctx context.Context, n int) (func() error, error) {
	q := w.PriorityQueue("ranks")
	for id := range uint32(n) {
		if _, err := q.Update(ctx, id, id+1); err != nil {
			return nil, err
		}
	}
	return func() error {
		stats, err := q.Stats(ctx)
		return cmp.Or(err, expect("items", stats.Items, n), expect("priorities", stats.Pools, n), q.Delete(ctx))
	}, nil
}

// bulkPriority only counts the items: no command counts distinct scores, as Stats does.
func (w redisWorker) bulkPriority(ctx context.Context, n int) (func() error, error) {
	items := make([]redis.Z, n)
	for id := range items {
		items[id] = redis.Z{Member: id, Score: float64(id + 1)}
	}
	for some := range slices.Chunk(items, pipelineCommands) {
		if err := w.ZAdd(ctx, "ranks", some...).Err(); err != nil {
			return nil, err
		}
	}
	return func() error {
		count, err := w.ZCard(ctx, "ranks").Result()
		return cmp.Or(err, expect("items", count, n), w.Unlink(ctx, "ranks").Err())
	}, nil
}
