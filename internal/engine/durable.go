package engine

import (
	"context"
	"log/slog"
	"time"
)

// A Durable is the engine's side of a pubsub.Durable.
type Durable interface {
	// Configure calls change with the current configuration, or nil if there is no such
	// subscription, and atomically stores what it returns unless that is nil.
	Configure(ctx context.Context, change func(*DurableConfig) (*DurableConfig, error)) error
	Join(ctx context.Context, config MemberConfig) (Member, error)
	Info(ctx context.Context) (DurableInfo, error)
	Purge(ctx context.Context) (int, error)
	Delete(ctx context.Context) error
	// Parked returns up to limit messages with ids greater than after.
	Parked(ctx context.Context, after uint64, limit int) ([]Delivery, error)
	Retry(ctx context.Context, ids []uint64) (int, error)
	// DeleteParked is given at least one id.
	DeleteParked(ctx context.Context, ids []uint64) (int, error)
}

// MemberConfig holds the options of a member.
type MemberConfig struct {
	Name        string
	MaxUnacked  int
	AckDeadline time.Duration
}

// A Member is the engine's side of a pubsub.Member.
type Member interface {
	// Take returns 1 to limit deliveries. If there is none, it waits if wait is set, and
	// otherwise returns ErrNoMessage.
	Take(ctx context.Context, limit int, wait bool) ([]Delivery, error)
	// Settle applies the verdict to each delivery, and returns how many of them the member
	// no longer holds.
	Settle(ctx context.Context, deliveries []Receipt, verdict Verdict) (late int, err error)
	// Close asks [Panicking] whether it stands for a death.
	Close() error
}

// A NamedMember is a member, with the name of its subscription.
type NamedMember struct {
	Engine       Member
	Subscription string
}

// Wrap puts the subscription's name in front of err, as [WrapError] does.
func (m *NamedMember) Wrap(err error) error {
	return WrapError("durable subscription", m.Subscription, err)
}

// A Verdict tells a [Member] what to do with a delivery.
type Verdict struct {
	Kind   VerdictKind
	Delay  time.Duration // of a VerdictNak
	Reason string        // of a VerdictNak or VerdictPark: the message's last error from now on
}

// A VerdictKind is one of the methods of pubsub.Delivery.
type VerdictKind uint8

// The kinds of [Verdict].
const (
	VerdictAck VerdictKind = iota
	VerdictNak
	VerdictExtend
	VerdictPark
	VerdictRelease
)

// A NamedDurable is what a pubsub.Durable holds.
type NamedDurable struct {
	Engine Durable
	Name   string
	Logger *slog.Logger
	PubSub PubSub // of the same database, for its logs

	ManualClock bool // a test moves the database's clock
}

// Delivery is pubsub.Delivery.
type Delivery struct {
	Message Message
	Headers Headers
	ID      uint64
	Time    time.Time
	Attempt int

	Failures  int // the earlier attempts that count toward the limit
	LastError string
	FailedAt  time.Time
}

// A Receipt names one delivery of a message.
type Receipt struct {
	ID      uint64
	Attempt int
}

// DurableConfig is pubsub.DurableConfig.
type DurableConfig struct {
	Channels, Patterns []string
	MaxBytes           int64
	MaxAge             time.Duration
	MaxAttempts        int
	Overflow           Overflow
}

// DurableInfo is pubsub.DurableInfo.
type DurableInfo struct {
	Name                                      string
	Created                                   time.Time
	Config                                    DurableConfig
	Backlog, Retrying, Unacked, Parked, Bytes int64
	Oldest                                    time.Time
	Acked, Dropped                            uint64
	Members                                   []MemberInfo
}

// MemberInfo is pubsub.MemberInfo.
type MemberInfo struct {
	Name      string
	PID       int
	Process   string
	Since     time.Time
	Unacked   int64
	HeldSince time.Time
}
