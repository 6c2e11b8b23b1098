package engine

import (
	"context"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
)

// PubSub carries messages.
type PubSub interface {
	Publish(ctx context.Context, channel string, payload []byte) (int, error)
	Send(ctx context.Context, p Publication) (int, error)
	PublishBatch(ctx context.Context, batch []Publication) ([]int, error)
	// OpenInbox returns an inbox that is subscribed to names.
	OpenInbox(ctx context.Context, config InboxConfig, kind Kind, names []string) (Inbox, error)
	Channels(ctx context.Context, patterns []string) ([]string, error)
	NumSub(ctx context.Context, channels []string) ([]int, error)
	NumPat(ctx context.Context) (int, error)
	Shards
	Info(ctx context.Context) (PubSubInfo, error)
	// Durables returns the durable subscriptions, in the order of their names.
	Durables(ctx context.Context) ([]NamedDurable, error)
	Durable(name string) Durable
	// Logs returns the logs, in the order of their names.
	Logs(ctx context.Context) ([]NamedLog, error)
	Log(name string) Log
	// Close closes every inbox and member.
	Close() error
}

// InboxConfig holds the options of a subscriber.
type InboxConfig struct {
	Name       string
	InboxLimit int64 // 0 for the database's default
	Overflow   Overflow
	// ReadBody, if set, lets subscribers share one copy of a large payload, which they must not change.
	ReadBody store.BodyReader
}

// An Inbox is the engine's side of a pubsub.Subscriber.
type Inbox interface {
	ID() string
	Subscribe(ctx context.Context, kind Kind, names []string) error
	Unsubscribe(ctx context.Context, kind Kind, names []string) error
	// Next returns the next message. If there is none, it returns ErrNoMessage, unwrapped,
	// and does not wait. It may copy the payload into buffer, if that has the capacity.
	Next(ctx context.Context, buffer []byte) (Message, error)
	// Wait returns when Next may have something, and ErrNoMessage at the deadline
	// unless that is zero.
	Wait(ctx context.Context, deadline time.Time) error
	Backlog(ctx context.Context) (int, error)
	Close() error
}

// Kind is pubsub.Kind.
type Kind uint8

// The ways in which a message reaches a subscriber.
const (
	KindMessage Kind = iota
	KindPMessage
	KindSMessage
)

// Kinds is the number of kinds.
const Kinds = 3

// Overflow is pubsub.Overflow.
type Overflow uint8

// The overflow policies. Their values are stored in the database, and must not change.
const (
	CutOff Overflow = iota
	DropOldest
	Block
	Refuse
)

// Publication is pubsub.Publication.
type Publication struct {
	Channel string
	Payload []byte
	Headers Headers
}

// Message is pubsub.Message.
type Message struct {
	Kind             Kind
	Channel, Pattern string
	Payload          []byte
}

// PubSubInfo is pubsub.Info without the durable subscriptions.
type PubSubInfo struct {
	Published          uint64
	Channels, Patterns []Topic
	Subscribers        []SubscriberInfo
}

// Topic is pubsub.Topic.
type Topic struct {
	Name        string
	Subscribers int
}

// SubscriberInfo is pubsub.SubscriberInfo.
type SubscriberInfo struct {
	ID, Name              string
	PID                   int
	Process               string
	Since                 time.Time
	Channels, Patterns    []string
	Backlog, BacklogBytes int64
	Received              uint64
	CutOff                bool
}
