package gocloud

import (
	"context"
	"fmt"
	"time"

	cdk "gocloud.dev/pubsub"
	"gocloud.dev/pubsub/batcher"
	"gocloud.dev/pubsub/driver"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// TopicOptions configure a topic.
type TopicOptions struct {
	// KeyName, unless it is empty, names the metadata whose value is a message's
	// [pubsub.Publication.Key]. Receivers get the messages of one key one at a time, in order.
	KeyName string
	// RequireSubscriber makes a Send fail with the code NotFound if no subscriber, durable
	// subscription or log has got the message. Without it that is no error, since a channel needs no
	// creating. It does not apply to a message that is scheduled, or dropped as a repeat.
	RequireSubscriber bool
}

// OpenTopic returns the topic that publishes to a channel. options may be nil. Shutting the topic
// down leaves db open.
func OpenTopic(db *rlite.DB, channel string, options *TopicOptions) (*cdk.Topic, error) {
	if db == nil {
		return nil, errNoDB
	}
	return newTopic(db, channel, options).portable(), nil
}

// A topic is a [driver.Topic].
type topic struct {
	errorMethods
	db      *rlite.DB
	ownsDB  bool // Close closes it
	channel string
	options TopicOptions
}

func newTopic(db *rlite.DB, channel string, options *TopicOptions) *topic {
	t := &topic{db: db, channel: channel}
	if options != nil {
		t.options = *options
	}
	return t
}

// portable has each message sent by itself. A batch would gather the messages of unrelated
// goroutines, and one that is refused would fail them all.
func (t *topic) portable() *cdk.Topic {
	return cdk.NewTopic(t, &batcher.Options{MaxBatchSize: 1, MaxHandlers: 64})
}

func (t *topic) SendBatch(ctx context.Context, messages []*driver.Message) error {
	for _, m := range messages {
		if err := t.send(ctx, m); err != nil {
			return err
		}
	}
	return nil
}

func (t *topic) send(ctx context.Context, m *driver.Message) error {
	p := pubsub.Publication{Channel: t.channel, Payload: m.Body, Headers: m.Metadata}
	if t.options.KeyName != "" {
		p.Key = m.Metadata[t.options.KeyName]
	}
	if m.BeforeSend != nil {
		if err := m.BeforeSend(exposing(&p)); err != nil {
			return err
		}
	}
	scheduled := p.At.After(time.Now())
	counts, err := t.db.PublishBatch(ctx, []pubsub.Publication{p}) // unlike Send, it tells a repeat from no delivery
	if err != nil {
		return err
	} else if t.options.RequireSubscriber && counts[0] == 0 && !scheduled {
		return fmt.Errorf("a subscriber to the channel %q: %w", p.Channel, pubsub.ErrNotFound)
	} else if m.AfterSend != nil {
		return m.AfterSend(func(any) bool { return false })
	}
	return nil
}

// IsRetryable is always false. A retry would go on after the context of Send has ended, and call
// BeforeSend again. The database has waited for its busy timeout, or on Redis its patience, already.
func (*topic) IsRetryable(error) bool { return false }

func (t *topic) As(target any) bool { return exposing(t.db)(target) }

func (t *topic) Close() error {
	if t.ownsDB {
		return t.db.Close()
	}
	return nil
}

// exposing returns an As function, which stores value in a target that is a *T.
func exposing[T any](value T) func(target any) bool {
	return func(target any) bool {
		p, ok := target.(*T)
		if ok = ok && p != nil; ok {
			*p = value
		}
		return ok
	}
}
