package watermill

import (
	"fmt"
	"maps"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/components/delay"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// PublisherConfig configures a [Publisher]. The zero value is ready.
type PublisherConfig struct {
	// Key, unless it is nil, gives each message its [pubsub.Publication.Key]. A group handles the
	// messages of one key in order, however many subscribers it has.
	Key func(topic string, msg *message.Message) string
	// DedupWindow, unless it is 0, drops a message if one with the same UUID was published to the
	// topic within that time. A message with no UUID is never dropped.
	DedupWindow time.Duration
}

// A Publisher is a [message.Publisher]. It is safe for concurrent use.
type Publisher struct {
	db     *rlite.DB
	config PublisherConfig
	closed atomic.Bool
}

var _ message.Publisher = (*Publisher)(nil)

// NewPublisher returns a Publisher on db.
func NewPublisher(db *rlite.DB, config PublisherConfig) (*Publisher, error) {
	if db == nil {
		return nil, errNoDB
	} else if config.DedupWindow < 0 {
		return nil, fmt.Errorf("the DedupWindow %v is negative", config.DedupWindow)
	}
	return &Publisher{db: db, config: config}, nil
}

// Publish publishes all of the messages or none, as [rlite.DB.PublishBatch] does. The context of the
// first bounds the call. A message that Watermill's package delay has marked is scheduled for its time.
func (p *Publisher) Publish(topic string, messages ...*message.Message) error {
	if p.closed.Load() {
		return fmt.Errorf("the publisher: %w", rlite.ErrClosed)
	} else if len(messages) == 0 {
		return nil
	}
	batch := make([]pubsub.Publication, len(messages))
	for i, msg := range messages {
		var err error
		if batch[i], err = p.publication(topic, msg); err != nil {
			return fmt.Errorf("message %d of the batch: %w", i+1, err)
		}
	}
	_, err := p.db.PublishBatch(messages[0].Context(), batch)
	return err
}

func (p *Publisher) publication(topic string, msg *message.Message) (pubsub.Publication, error) {
	if _, taken := msg.Metadata[UUIDHeader]; taken {
		return pubsub.Publication{}, fmt.Errorf("the metadata key %s is reserved for the UUID", UUIDHeader)
	}
	out := pubsub.Publication{Channel: topic, Payload: msg.Payload, Headers: map[string]string{UUIDHeader: msg.UUID}}
	maps.Copy(out.Headers, msg.Metadata)
	if p.config.Key != nil {
		out.Key = p.config.Key(topic, msg)
	}
	if p.config.DedupWindow > 0 && msg.UUID != "" {
		out.DedupID, out.DedupWindow = msg.UUID, p.config.DedupWindow
	}
	if until := msg.Metadata.Get(delay.DelayedUntilKey); until != "" {
		var err error
		if out.At, err = time.Parse(time.RFC3339, until); err != nil {
			return pubsub.Publication{}, fmt.Errorf("the metadata %s: %w", delay.DelayedUntilKey, err)
		}
	}
	return out, nil
}

// Close makes later calls of Publish fail with [rlite.ErrClosed]. There is nothing to flush.
func (p *Publisher) Close() error {
	p.closed.Store(true)
	return nil
}
