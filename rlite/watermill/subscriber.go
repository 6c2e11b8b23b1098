package watermill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// The defaults of [SubscriberConfig].
const (
	DefaultConsumerGroup = "watermill"
	DefaultNackDelay     = 100 * time.Millisecond
)

// SubscriberConfig configures a [Subscriber]. The zero value is ready.
type SubscriberConfig struct {
	// ConsumerGroup names the subscribers that share a topic's messages. It has no colon. The default
	// is [DefaultConsumerGroup], so handlers that each need every message need a group each.
	ConsumerGroup string

	// Options are those of [pubsub.Durable.Join], but for channels and patterns. Unless they say
	// otherwise, a new subscription has no limit on attempts and the policy [pubsub.Refuse], so that
	// it neither parks nor drops a message.
	Options []pubsub.DurableOption

	// History, unless it is nil, keeps each topic's messages in a log named watermill:TOPIC, and a new
	// group starts with the oldest that it has. The log begins when any subscriber with a History first
	// subscribes to the topic.
	History *History

	// NackDelay is the pause before a nacked message is given back. Later messages wait, and so keep
	// their order. The default is [DefaultNackDelay].
	NackDelay time.Duration

	// Logger gets the failures that no call can return. The default writes to slog's default logger.
	Logger watermill.LoggerAdapter
}

// History has the limits of a topic's log, as in [pubsub.LogConfig]. A limit of 0 is none.
type History struct {
	MaxEntries int64
	MaxAge     time.Duration
	MaxBytes   int64
}

// A Subscriber is a [message.Subscriber] and a [message.SubscribeInitializer]. It is safe for
// concurrent use.
type Subscriber struct {
	db     *rlite.DB
	config SubscriberConfig

	mu        sync.Mutex      // keeps Close from coming between a check of open and consumers.Add
	open      context.Context // ends at Close
	stop      context.CancelFunc
	consumers sync.WaitGroup
}

var (
	_ message.Subscriber           = (*Subscriber)(nil)
	_ message.SubscribeInitializer = (*Subscriber)(nil)
)

// NewSubscriber returns a Subscriber on db.
func NewSubscriber(db *rlite.DB, config SubscriberConfig) (*Subscriber, error) {
	switch {
	case db == nil:
		return nil, errNoDB
	case strings.Contains(config.ConsumerGroup, ":"):
		return nil, fmt.Errorf("the ConsumerGroup %q has a colon", config.ConsumerGroup)
	case config.NackDelay < 0:
		return nil, fmt.Errorf("the NackDelay %v is negative", config.NackDelay)
	}
	config.ConsumerGroup = cmp.Or(config.ConsumerGroup, DefaultConsumerGroup)
	config.NackDelay = cmp.Or(config.NackDelay, DefaultNackDelay)
	if config.Logger == nil {
		config.Logger = watermill.NewSlogLogger(nil)
	}
	s := &Subscriber{db: db, config: config}
	s.open, s.stop = context.WithCancel(context.Background())
	return s, nil
}

// Durable returns the group's subscription to a topic, for its backlog and its dead letters.
func (s *Subscriber) Durable(topic string) *pubsub.Durable {
	return s.db.Durable(s.config.ConsumerGroup + ":" + topic)
}

// SubscribeInitialize creates the group's subscription to a topic, unless it exists. That collects
// messages from then on, whether or not anyone has subscribed.
func (s *Subscriber) SubscribeInitialize(topic string) error {
	ctx, done, err := s.begin(context.Background())
	if err != nil {
		return err
	}
	defer done()
	member, err := s.join(ctx, topic)
	if err != nil {
		return err
	}
	return member.Close()
}

// Subscribe joins the group's subscription to a topic, and creates it if need be. The channel gives
// one message at a time: the next comes after an Ack or a Nack. To handle several at once, subscribe
// several times. A message that has no [UUIDHeader] gets the UUID GROUP:TOPIC:ID.
//
// The channel is closed when ctx ends, at Close, and when the subscription is deleted or the database
// is closed or damaged. A message that is out then goes back, and uses up no attempt. Other failures
// are logged and tried again.
func (s *Subscriber) Subscribe(ctx context.Context, topic string) (<-chan *message.Message, error) {
	ctx, done, err := s.begin(ctx)
	if err != nil {
		return nil, err
	}
	member, err := s.join(ctx, topic)
	if err != nil {
		done()
		return nil, err
	}
	name := s.Durable(topic).Name()
	c := &consumer{
		name: name, member: member, out: make(chan *message.Message), nackDelay: s.config.NackDelay,
		logger: s.config.Logger.With(watermill.LogFields{"subscription": name}),
	}
	go func() {
		defer done()
		c.run(ctx)
	}()
	return c.out, nil
}

// Close ends every subscription, and returns once their channels are closed. The group goes on
// collecting messages. Closing again does nothing.
func (s *Subscriber) Close() error {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.consumers.Wait()
	return nil
}

// begin returns a context that also ends at Close, which then waits for done.
func (s *Subscriber) begin(ctx context.Context) (_ context.Context, done func(), _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open.Err() != nil {
		return nil, nil, fmt.Errorf("the subscriber: %w", rlite.ErrClosed)
	}
	s.consumers.Add(1)
	ctx, cancel := context.WithCancel(ctx)
	detach := context.AfterFunc(s.open, cancel)
	return ctx, func() {
		detach()
		cancel()
		s.consumers.Done()
	}, nil
}

// join gives the defaults only to a subscription that is new, so that an operator can change them.
func (s *Subscriber) join(ctx context.Context, topic string) (*pubsub.Member, error) {
	source := pubsub.WithChannels(topic)
	var log *pubsub.Log
	if h := s.config.History; h != nil {
		log = s.db.Log("watermill:" + topic)
		err := log.Create(ctx, pubsub.LogConfig{Channels: []string{topic}, MaxEntries: h.MaxEntries, MaxAge: h.MaxAge, MaxBytes: h.MaxBytes})
		if err != nil && !errors.Is(err, pubsub.ErrExists) {
			return nil, err
		}
	}
	durable, options := s.Durable(topic), []pubsub.DurableOption(nil)
	if _, err := durable.Info(ctx); errors.Is(err, pubsub.ErrNotFound) {
		options = []pubsub.DurableOption{pubsub.WithMaxAttempts(0), pubsub.WithDurableOverflow(pubsub.Refuse)}
		if log != nil {
			source = pubsub.WithReplay(log.Name(), pubsub.FromStart)
		}
	} else if err != nil {
		return nil, err
	}
	return durable.Join(ctx, slices.Concat(options, []pubsub.DurableOption{source}, s.config.Options)...)
}
