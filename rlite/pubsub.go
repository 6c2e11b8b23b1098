package rlite

import (
	"context"

	"github.com/rlitego/rlite-go/internal/backend"
	"github.com/rlitego/rlite-go/pubsub"
)

// Publish sends payload to the subscribers of channel and of the patterns that
// match it. It returns the number of deliveries, which counts a subscriber once
// for each of its subscriptions that match, and a durable subscription once. It does
// not keep payload, and waits for a reader only if that has chosen [pubsub.Block].
func (db *DB) Publish(ctx context.Context, channel string, payload []byte) (int, error) {
	return db.engines.PubSub.Publish(ctx, channel, payload)
}

// PublishBatch publishes all of the messages or none, with no other publisher's
// between them. It returns the number of deliveries of each.
func (db *DB) PublishBatch(ctx context.Context, batch []pubsub.Publication) ([]int, error) {
	return db.engines.PubSub.PublishBatch(ctx, batch)
}

// Subscribe returns a new subscriber to channels. Every publish that starts after
// it returns reaches the subscriber. ctx bounds only this call.
func (db *DB) Subscribe(ctx context.Context, channels ...string) (*pubsub.Subscriber, error) {
	return backend.NewSubscriber(ctx, db.engines.PubSub, pubsub.KindMessage, channels)
}

// PSubscribe is Subscribe for patterns in Redis's syntax: * for any bytes, ? for
// one, [a-z] and [^a-z] for one of a class, and \ to take the next literally.
func (db *DB) PSubscribe(ctx context.Context, patterns ...string) (*pubsub.Subscriber, error) {
	return backend.NewSubscriber(ctx, db.engines.PubSub, pubsub.KindPMessage, patterns)
}

// NewSubscriber returns a subscriber with options, and no subscriptions yet.
func (db *DB) NewSubscriber(ctx context.Context, options ...pubsub.SubscriberOption) (*pubsub.Subscriber, error) {
	return backend.NewSubscriber(ctx, db.engines.PubSub, pubsub.KindMessage, nil, options...)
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
	return backend.NewDurable(db.engines.PubSub, name)
}

// Durables describes every durable subscription, sorted by name.
func (db *DB) Durables(ctx context.Context) ([]pubsub.DurableInfo, error) {
	info, err := db.engines.PubSub.Info(ctx)
	return info.Durables, err
}
