package pubsub

import (
	"context"
	"time"

	"github.com/rlitego/rlite-go/internal/sealed"
)

// An Engine carries messages for an rlite.DB, whose methods say what these do.
// Programs do not use it, and only this module can implement it.
type Engine interface {
	sealed.Interface
	Publish(ctx context.Context, channel string, payload []byte) (int, error)
	PublishBatch(ctx context.Context, batch []Publication) ([]int, error)
	// OpenInbox returns an inbox that is subscribed to names.
	OpenInbox(ctx context.Context, config Config, kind Kind, names []string) (Inbox, error)
	Channels(ctx context.Context, patterns []string) ([]string, error)
	NumSub(ctx context.Context, channels []string) ([]int, error)
	NumPat(ctx context.Context) (int, error)
	Info(ctx context.Context) (Info, error)
	Durable(name string) DurableEngine
	// Close closes every inbox and member.
	Close() error
}

// An Inbox is an [Engine]'s side of a [Subscriber].
type Inbox interface {
	sealed.Interface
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

// A DurableEngine is an [Engine]'s side of a [Durable].
type DurableEngine interface {
	sealed.Interface
	// Configure calls change with the present set-up, or nil if there is no such
	// subscription, and atomically stores what it returns unless that is nil.
	Configure(ctx context.Context, change func(*DurableConfig) (*DurableConfig, error)) error
	Join(ctx context.Context, config MemberConfig) (MemberEngine, error)
	Info(ctx context.Context) (DurableInfo, error)
	Purge(ctx context.Context) (int, error)
	Delete(ctx context.Context) error
	// Parked returns up to limit messages with ids greater than after.
	Parked(ctx context.Context, after uint64, limit int) ([]Delivery, error)
	Retry(ctx context.Context, ids []uint64) (int, error)
}

// A MemberEngine is an [Engine]'s side of a [Member].
type MemberEngine interface {
	sealed.Interface
	// Take returns 1 to limit deliveries, or an error: ErrNoMessage, unless wait is set.
	Take(ctx context.Context, limit int, wait bool) ([]Delivery, error)
	// Settle returns how many of the deliveries the member does not hold.
	Settle(ctx context.Context, deliveries []Delivery, verdict Verdict) (late int, err error)
	Close() error
}

// A Verdict tells a [MemberEngine] what to do with a delivery.
type Verdict struct {
	Kind  VerdictKind
	Delay time.Duration // of a VerdictNak
}

// A VerdictKind is one of the methods of [Delivery].
type VerdictKind uint8

// The kinds of [Verdict].
const (
	VerdictAck VerdictKind = iota
	VerdictNak
	VerdictExtend
)
