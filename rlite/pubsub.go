package rlite

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
	"github.com/rlitego/rlite-go/pubsub"
)

// Publish sends payload to the subscribers of channel and of the patterns that
// match it. It returns the number of deliveries, which counts a subscriber once
// for each of its subscriptions that match, and a durable subscription or a log once.
// It does not keep payload, and waits for a reader only if that has chosen [pubsub.Block].
func (db *DB) Publish(ctx context.Context, channel string, payload []byte) (int, error) {
	return db.engines.PubSub.Publish(ctx, channel, payload)
}

// Send is Publish for a message that has more than a channel and a payload. It returns 0 for a
// message that it schedules, and [pubsub.ErrDuplicate] for one that it drops as a repeat.
func (db *DB) Send(ctx context.Context, p pubsub.Publication) (int, error) {
	if needsCommit(&p) {
		result, err := db.commitOne(ctx, &p)
		return result.Deliveries, err
	}
	converted, err := publicationFor(&p)
	if err != nil {
		return 0, err
	}
	return db.engines.PubSub.Send(ctx, converted)
}

// publicationFor returns p as the engines take it.
func publicationFor(p *pubsub.Publication) (engine.Publication, error) {
	headers, err := engine.EncodeHeaders(p.Headers)
	if err == nil {
		headers, err = headers.WithKey(p.Key)
	}
	return engine.Publication{Channel: p.Channel, Payload: p.Payload, Headers: headers}, err
}

// PublishBatch publishes all of the messages or none, with no other publisher's
// between them. It returns the number of deliveries of each, or [pubsub.Duplicate] for
// one that it drops as a repeat. If any message has a DedupID or an At, the limits of a
// [Batch] apply.
func (db *DB) PublishBatch(ctx context.Context, batch []pubsub.Publication) ([]int, error) {
	converted := batchPool.Get().(*[]engine.Publication)
	defer func() {
		clear(*converted)
		*converted = (*converted)[:0]
		batchPool.Put(converted)
	}()
	for i := range batch {
		if needsCommit(&batch[i]) {
			return db.commitAll(ctx, batch)
		}
		p := engine.Publication{Channel: batch[i].Channel, Payload: batch[i].Payload}
		if batch[i].Headers != nil || batch[i].Key != "" {
			var err error
			if p, err = publicationFor(&batch[i]); err != nil {
				return nil, fmt.Errorf("message %d of the batch: %w", i+1, err)
			}
		}
		*converted = append(*converted, p)
	}
	return db.engines.PubSub.PublishBatch(ctx, *converted)
}

var batchPool = sync.Pool{New: func() any { return new([]engine.Publication) }}

// Subscribe returns a new subscriber to channels. Every publish that starts after
// it returns reaches the subscriber. ctx bounds only this call.
func (db *DB) Subscribe(ctx context.Context, channels ...string) (*pubsub.Subscriber, error) {
	return db.newSubscriber(ctx, engine.KindMessage, channels)
}

// PSubscribe is Subscribe for patterns in Redis's syntax: * for any bytes, ? for
// one, [a-z] and [^a-z] for one of a class, and \ to take the next literally.
func (db *DB) PSubscribe(ctx context.Context, patterns ...string) (*pubsub.Subscriber, error) {
	return db.newSubscriber(ctx, engine.KindPMessage, patterns)
}

// NewSubscriber returns a subscriber with options, and no subscriptions yet.
func (db *DB) NewSubscriber(ctx context.Context, options ...pubsub.SubscriberOption) (*pubsub.Subscriber, error) {
	return db.newSubscriber(ctx, engine.KindMessage, nil, options...)
}

func (db *DB) newSubscriber(ctx context.Context, kind engine.Kind, names []string, options ...pubsub.SubscriberOption) (*pubsub.Subscriber, error) {
	var config engine.InboxConfig
	if err := option.ApplyOpaque(&config, options); err != nil {
		return nil, err
	}
	sub, err := engine.NewSubscriber(ctx, db.engines.PubSub, config, kind, names)
	return (*pubsub.Subscriber)(sub), err
}

// Channels returns the channels that have a living subscriber, sorted: all of
// them, or those that match one of patterns. It is PUBSUB CHANNELS.
func (db *DB) Channels(ctx context.Context, patterns ...string) ([]string, error) {
	return db.engines.PubSub.Channels(ctx, patterns)
}

// NumSub returns the number of living subscribers of each channel, not counting
// patterns. It is PUBSUB NUMSUB.
func (db *DB) NumSub(ctx context.Context, channels ...string) ([]int, error) {
	return db.engines.PubSub.NumSub(ctx, channels)
}

// NumPat returns the number of distinct patterns that have a living subscriber.
// It is PUBSUB NUMPAT.
func (db *DB) NumPat(ctx context.Context) (int, error) { return db.engines.PubSub.NumPat(ctx) }

// Durable returns the durable subscription with a name, which need not exist yet.
func (db *DB) Durable(name string) *pubsub.Durable {
	return (*pubsub.Durable)(engine.NewHandle(engine.NamedDurable{
		Engine: db.engines.PubSub.Durable(name), Name: name, PubSub: db.engines.PubSub, Logger: db.engines.Calls.Logger(),
		ManualClock: db.store != nil && db.store.Clock().Manual(),
	}))
}

// Durables describes every durable subscription, sorted by name.
func (db *DB) Durables(ctx context.Context) ([]pubsub.DurableInfo, error) {
	durables, err := db.engines.PubSub.Durables(ctx)
	if err != nil {
		return nil, err
	}
	return describeAll(durables, func(d engine.NamedDurable) (pubsub.DurableInfo, error) {
		return (*pubsub.Durable)(engine.NewHandle(d)).Info(ctx)
	})
}

// describeAll describes each durable subscription or log of a list, and leaves out those that have
// been deleted since it was made.
func describeAll[Named, Info any](list []Named, describe func(Named) (Info, error)) ([]Info, error) {
	all := make([]Info, 0, len(list))
	for _, each := range list {
		switch info, err := describe(each); {
		case err == nil:
			all = append(all, info)
		case !errors.Is(err, pubsub.ErrNotFound):
			return nil, err
		}
	}
	return all, nil
}

func (db *DB) pubSubInfo(ctx context.Context) (pubsub.Info, error) {
	info, err := db.engines.PubSub.Info(ctx)
	if err != nil {
		return pubsub.Info{}, err
	}
	durables, err := db.Durables(ctx)
	if err != nil {
		return pubsub.Info{}, err
	}
	schedule, err := db.engines.Schedule.Info(ctx)
	if err != nil {
		return pubsub.Info{}, err
	}
	logs, err := db.Logs(ctx)
	topic := func(t engine.Topic) pubsub.Topic { return pubsub.Topic(t) }
	return pubsub.Info{
		Published: info.Published, Durables: durables, Logs: logs,
		Scheduled: schedule.Scheduled, NextDue: schedule.NextDue.Time(), DedupIDs: schedule.DedupIDs,
		Channels: engine.ConvertAll(info.Channels, topic), Patterns: engine.ConvertAll(info.Patterns, topic),
		Subscribers: engine.ConvertAll(info.Subscribers, func(s engine.SubscriberInfo) pubsub.SubscriberInfo { return pubsub.SubscriberInfo(s) }),
	}, err
}
