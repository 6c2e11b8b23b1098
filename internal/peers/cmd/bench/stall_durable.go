package main

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/pubsub"
)

// These are the heavy operations on durable subscriptions, which are streams on Redis.

const (
	fillSize  = 1 << 10 // bytes in each message of the data that is backed up
	fillBatch = 32      // such messages that the busy publisher sends each millisecond
	fanOutTo  = 20      // subscriptions that get the large message
)

// randomPayload returns bytes that Redis cannot compress when it saves them.
func randomPayload(size int) []byte {
	payload := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(payload) // it never fails
	return payload
}

// fill sends a payload n times to the durable subscription or the stream.
func fill(ctx context.Context, c durableClient, payload []byte, n int) error {
	for batch := range slices.Chunk(slices.Repeat([][]byte{payload}, n), durableBatch) {
		if err := c.send(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

// The doomed member takes n messages. When released, it exits without closing anything.
var doomedMember = newRole("doomed member", func(p *party, n int) (figures, error) {
	ctx := context.Background()
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	switch c := c.(type) {
	case rliteClient:
		var m *pubsub.Member
		m, err = c.Durable(durableName).Join(ctx, pubsub.WithMaxUnacked(n))
		for held := 0; held < n && err == nil; {
			var deliveries []pubsub.Delivery
			deliveries, err = m.ReceiveBatch(ctx, n)
			held += len(deliveries)
		}
	case redisClient:
		err = c.XReadGroup(ctx, &redis.XReadGroupArgs{Group: durableName, Consumer: "doomed", Streams: []string{durableName, ">"}}).Err()
	}
	if err == nil {
		err = p.ready()
	}
	if err == nil {
		os.Exit(0)
	}
	return nil, err
})

// recoverMessages waits for what the dead member held, and parks all of it for Retry to find.
func (w rliteWorker) recoverMessages(ctx context.Context, n int) (func() error, error) {
	d := w.Durable(durableName)
	if err := d.Create(ctx, pubsub.WithChannels(durableName)); err != nil {
		return nil, err
	}
	return inOrder(func() error {
		return pollUntil(func() (bool, error) {
			info, err := d.Info(ctx)
			return info.Retrying == int64(n), err
		})
	}, func() error {
		heir, err := d.Join(ctx)
		for i := 0; i < n && err == nil; i++ {
			var job pubsub.Delivery
			if job, err = heir.Receive(ctx); err == nil {
				err = job.Park(ctx, context.Canceled)
			}
		}
		return err
	}, func() error {
		retried, err := d.Retry(ctx)
		return cmp.Or(err, expect("messages retried", retried, n))
	}, func() error {
		purged, err := d.Purge(ctx)
		return cmp.Or(err, expect("messages purged", purged, n))
	}), fill(ctx, &rliteDurable{DB: w.DB}, newPayload(0, smallSize), n)
}

func (w redisWorker) recoverMessages(ctx context.Context, n int) (func() error, error) {
	if err := w.XGroupCreateMkStream(ctx, durableName, durableName, "0").Err(); err != nil {
		return nil, err
	}
	return func() error {
		if err := w.XPending(ctx, durableName, durableName).Err(); err != nil {
			return err
		}
		claimed, _, err := w.XAutoClaimJustID(ctx, &redis.XAutoClaimArgs{
			Stream: durableName, Group: durableName, Consumer: "heir", Start: "0", Count: int64(n),
		}).Result()
		return cmp.Or(err, expect("messages claimed", len(claimed), n), w.Unlink(ctx, durableName).Err())
	}, fill(ctx, streamsClient{Client: w.Client}, newPayload(0, smallSize), n)
}

// besideBusyPublisher stores n messages through c, and returns work during which c sends more.
func besideBusyPublisher(ctx context.Context, c durableClient, n int, work func() error) (func() error, error) {
	payload := randomPayload(fillSize)
	return func() error {
		return repeatDuring(work, func() error { return fill(ctx, c, payload, fillBatch) })
	}, fill(ctx, c, payload, n)
}

func (w rliteWorker) maintain(ctx context.Context, n int) (func() error, error) {
	if err := w.Durable(durableName).Create(ctx, pubsub.WithChannels(durableName), pubsub.WithMaxBytes(noLimit)); err != nil {
		return nil, err
	}
	c, err := w.party.connectDurable() // a handle of its own
	if err != nil {
		return nil, err
	}
	return besideBusyPublisher(ctx, c, n, inOrder(
		func() error { return w.Backup(ctx, w.Path()+".backup", nil) },
		func() error { return w.Check(ctx, nil) },
		func() error { return w.Compact(ctx, nil) },
	))
}

// maintain has no equivalent of Check.
func (w redisWorker) maintain(ctx context.Context, n int) (func() error, error) {
	return besideBusyPublisher(ctx, streamsClient{Client: w.Client}, n, inOrder(
		func() error { return w.inBackground(ctx, "BGSAVE") },
		func() error { return w.inBackground(ctx, "BGREWRITEAOF") },
	))
}

// inBackground sends BGSAVE or BGREWRITEAOF, and waits until the server has finished.
func (w redisWorker) inBackground(ctx context.Context, command string) error {
	if err := w.Do(ctx, command).Err(); err != nil {
		return err
	}
	return pollUntil(func() (bool, error) {
		info, err := w.Info(ctx, "persistence").Result()
		if strings.Contains(info, "_status:err") {
			return false, fmt.Errorf("%s failed:\n%s", command, info)
		}
		return !strings.Contains(info, "_in_progress:1") && !strings.Contains(info, "_scheduled:1"), err
	})
}

func (w rliteWorker) fanOut(ctx context.Context, n int) (func() error, error) {
	for _, name := range numberedNames(fanOutTo) {
		if err := w.Durable(name).Create(ctx, pubsub.WithChannels(durableName)); err != nil {
			return nil, err
		}
	}
	payload := randomPayload(n)
	return func() error {
		deliveries, err := w.Publish(ctx, durableName, payload)
		return cmp.Or(err, expect("deliveries", deliveries, fanOutTo), w.Checkpoint(ctx))
	}, nil
}

// fanOut uses one stream with a consumer group for each subscription.
func (w redisWorker) fanOut(ctx context.Context, n int) (func() error, error) {
	for _, name := range numberedNames(fanOutTo) {
		if err := w.XGroupCreateMkStream(ctx, durableName, name, "0").Err(); err != nil {
			return nil, err
		}
	}
	payload := randomPayload(n)
	return inOrder(
		func() error { return fill(ctx, streamsClient{Client: w.Client}, payload, 1) },
		func() error { return w.inBackground(ctx, "BGSAVE") },
	), nil
}
