package engine

import (
	"context"
	"time"
)

// PubSub carries messages.
type PubSub[Publication, Kind, Overflow, Message, Info, DurableConfig, DurableInfo, Delivery any] interface {
	Publish(ctx context.Context, channel string, payload []byte) (int, error)
	PublishBatch(ctx context.Context, batch []Publication) ([]int, error)
	// OpenInbox returns an inbox that is subscribed to names.
	OpenInbox(ctx context.Context, config InboxConfig[Overflow], kind Kind, names []string) (Inbox[Kind, Message], error)
	Channels(ctx context.Context, patterns []string) ([]string, error)
	NumSub(ctx context.Context, channels []string) ([]int, error)
	NumPat(ctx context.Context) (int, error)
	Info(ctx context.Context) (Info, error)
	Durable(name string) Durable[DurableConfig, DurableInfo, Delivery]
	// Close closes every inbox and member.
	Close() error
}

// InboxConfig is what the options of a subscriber add up to.
type InboxConfig[Overflow any] struct {
	Name       string
	InboxLimit int64 // 0 for the database's default
	Overflow   Overflow
}

// An Inbox is the engine's side of a pubsub.Subscriber.
type Inbox[Kind, Message any] interface {
	ID() string
	Subscribe(ctx context.Context, kind Kind, names []string) error
	Unsubscribe(ctx context.Context, kind Kind, names []string) error
	// Next returns ErrNoMessage, unwrapped, rather than wait for one.
	Next(ctx context.Context) (Message, error)
	// Wait returns when Next may have something, and ErrNoMessage at the deadline
	// unless that is zero.
	Wait(ctx context.Context, deadline time.Time) error
	Backlog(ctx context.Context) (int, error)
	Close() error
}

// A Durable is the engine's side of a pubsub.Durable.
type Durable[DurableConfig, DurableInfo, Delivery any] interface {
	// Configure calls change with the present set-up, or nil if there is no such
	// subscription, and atomically stores what it returns unless that is nil.
	Configure(ctx context.Context, change func(*DurableConfig) (*DurableConfig, error)) error
	Join(ctx context.Context, config MemberConfig) (Member[Delivery], error)
	Info(ctx context.Context) (DurableInfo, error)
	Purge(ctx context.Context) (int, error)
	Delete(ctx context.Context) error
	// Parked returns up to limit messages with ids greater than after.
	Parked(ctx context.Context, after uint64, limit int) ([]Delivery, error)
	Retry(ctx context.Context, ids []uint64) (int, error)
}

// MemberConfig is what the options of a member add up to.
type MemberConfig struct {
	Name        string
	MaxUnacked  int
	AckDeadline time.Duration
}

// A Member is the engine's side of a pubsub.Member.
type Member[Delivery any] interface {
	// Take returns 1 to limit deliveries, or an error: ErrNoMessage, unless wait is set.
	Take(ctx context.Context, limit int, wait bool) ([]Delivery, error)
	// Settle returns how many of the deliveries the member does not hold.
	Settle(ctx context.Context, deliveries []Delivery, verdict Verdict) (late int, err error)
	Close() error
}

// A Verdict tells a [Member] what to do with a delivery.
type Verdict struct {
	Kind  VerdictKind
	Delay time.Duration // of a VerdictNak
}

// A VerdictKind is one of the methods of pubsub.Delivery.
type VerdictKind uint8

// The kinds of [Verdict].
const (
	VerdictAck VerdictKind = iota
	VerdictNak
	VerdictExtend
)
