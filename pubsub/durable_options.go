package pubsub

import (
	"fmt"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
)

// Defaults for durable subscriptions and their members.
const (
	DefaultMaxBytes    = 1 << 30
	DefaultMaxAttempts = 10
	DefaultMaxUnacked  = 256
)

// DurableConfig is how a durable subscription is set up. [WithChannels] and the
// options after it say what the fields mean.
type DurableConfig struct {
	Channels    []string      `json:"channels"` // sorted
	Patterns    []string      `json:"patterns"` // sorted
	MaxBytes    int64         `json:"max_bytes"`
	MaxAge      time.Duration `json:"max_age_ns"`
	MaxAttempts int           `json:"max_attempts"`
	Overflow    Overflow      `json:"overflow"`
}

func configOf(c engine.DurableConfig) DurableConfig {
	return DurableConfig{c.Channels, c.Patterns, c.MaxBytes, c.MaxAge, c.MaxAttempts, Overflow(c.Overflow)}
}

func (c DurableConfig) forEngine() engine.DurableConfig {
	return engine.DurableConfig{
		Channels: c.Channels, Patterns: c.Patterns, MaxBytes: c.MaxBytes, MaxAge: c.MaxAge,
		MaxAttempts: c.MaxAttempts, Overflow: engine.Overflow(c.Overflow),
	}
}

// A DurableOption configures a durable subscription, or one member of it. Only
// [Durable.Join] and [Durable.Serve] take the options that configure a member.
type DurableOption struct {
	topics bool // set if the option names channels or patterns
	shared option.Option[DurableConfig]
	member option.Option[engine.MemberConfig]
	serve  option.Option[serveConfig]
	replay *replay

	refuseByDefault bool // a new subscription has the policy Refuse, unless another option sets one
}

// WithChannels adds channels to a durable subscription. Together with
// [WithPatterns] it gives the whole list of what the subscription collects.
func WithChannels(channels ...string) DurableOption {
	return DurableOption{topics: true, shared: func(c *DurableConfig) error {
		c.Channels = append(c.Channels, channels...)
		return nil
	}}
}

// WithPatterns is [WithChannels] for patterns.
func WithPatterns(patterns ...string) DurableOption {
	return DurableOption{topics: true, shared: func(c *DurableConfig) error {
		c.Patterns = append(c.Patterns, patterns...)
		return nil
	}}
}

// WithMaxBytes bounds the messages that a durable subscription keeps, parked ones
// included. Messages that members hold do not count. Each counts as for [WithInboxLimit],
// plus its headers and 16 bytes. The default is [DefaultMaxBytes].
func WithMaxBytes(bytes int64) DurableOption {
	return DurableOption{shared: func(c *DurableConfig) error {
		c.MaxBytes = bytes
		return option.AtLeast("the limit in bytes", bytes, 1)
	}}
}

// WithMaxAge bounds how long a message waits in a durable subscription. The
// default, 0, is for ever.
func WithMaxAge(age time.Duration) DurableOption {
	return DurableOption{shared: func(c *DurableConfig) error {
		c.MaxAge = age
		return option.AtLeast("the limit on age", age, 0)
	}}
}

// WithDurableOverflow chooses what happens at either limit of a durable subscription. The
// default, [DropOldest], drops the oldest messages until the rest are within both limits.
// For a subscription that [Durable.Serve] creates, the default is Refuse.
// With [Refuse] and [Block] nothing is ever dropped: publishes fail, or wait, until
// members have caught up, or parked messages that take the room have been retried or
// purged.
func WithDurableOverflow(policy Overflow) DurableOption {
	return DurableOption{shared: func(c *DurableConfig) error {
		if c.Overflow = policy; policy == CutOff || policy > Refuse {
			return fmt.Errorf("a durable subscription cannot have the overflow policy %v", policy)
		}
		return nil
	}}
}

// WithMaxAttempts sets the number of failed deliveries after which a message is parked
// (becomes a dead letter). 0 means never. The default is [DefaultMaxAttempts].
func WithMaxAttempts(n int) DurableOption {
	return DurableOption{shared: func(c *DurableConfig) error {
		c.MaxAttempts = n
		return option.AtLeast("the number of attempts", n, 0)
	}}
}

// WithMemberName gives a member a name for operators to know it by. Names need not
// be unique. The default is none.
func WithMemberName(name string) DurableOption {
	return DurableOption{member: func(c *engine.MemberConfig) error {
		c.Name = name
		return nil
	}}
}

// WithMaxUnacked sets how many deliveries a member may hold; at the limit it receives
// nothing until it settles (acks or naks) one. A member that holds 64 MiB is also at
// its limit. The default is [DefaultMaxUnacked].
func WithMaxUnacked(n int) DurableOption {
	return DurableOption{member: func(c *engine.MemberConfig) error {
		c.MaxUnacked = n
		return option.AtLeast("the limit on unacknowledged messages", n, 1)
	}}
}

// WithAckDeadline takes a delivery away from a member that has not settled or extended it
// in time. It is for members that hang: a member's death is noticed without a deadline.
// The default, 0, is no deadline.
func WithAckDeadline(d time.Duration) DurableOption {
	return DurableOption{member: func(c *engine.MemberConfig) error {
		c.AckDeadline = d
		return option.AtLeast("the deadline", d, 0)
	}}
}

var defaultDurable = DurableConfig{MaxBytes: DefaultMaxBytes, MaxAttempts: DefaultMaxAttempts, Overflow: DropOldest}

// defaultsFor returns the settings from which options start for a new subscription.
func defaultsFor(options []DurableOption) DurableConfig {
	c := defaultDurable
	if slices.ContainsFunc(options, func(o DurableOption) bool { return o.refuseByDefault }) {
		c.Overflow = Refuse
	}
	return c
}

// with returns c with what the options mention replaced.
func (c DurableConfig) with(options []DurableOption) (_ DurableConfig, err error) {
	if slices.ContainsFunc(options, func(o DurableOption) bool { return o.topics }) {
		c.Channels, c.Patterns = nil, nil
	}
	err = option.Apply(&c, options, func(o DurableOption) option.Option[DurableConfig] { return o.shared })
	c.Channels, c.Patterns = sortedSet(c.Channels), sortedSet(c.Patterns)
	return c, err
}

func sortedSet(names []string) []string {
	names = append([]string{}, names...)
	slices.Sort(names)
	return slices.Compact(names)
}

// mismatch returns an [ErrMismatch] that names the first difference between want and c.
func (c DurableConfig) mismatch(want DurableConfig) error {
	for _, field := range [][3]string{
		{"the", c.topics(), want.topics()},
		{"the limit in bytes", fmt.Sprint(c.MaxBytes), fmt.Sprint(want.MaxBytes)},
		{"the limit on age", c.MaxAge.String(), want.MaxAge.String()},
		{"the number of attempts", fmt.Sprint(c.MaxAttempts), fmt.Sprint(want.MaxAttempts)},
		{"the overflow policy", c.Overflow.String(), want.Overflow.String()},
	} {
		if field[1] != field[2] {
			return fmt.Errorf("%w: it has %s %.200s, not %.200s", ErrMismatch, field[0], field[1], field[2])
		}
	}
	return nil
}

func (c DurableConfig) topics() string {
	switch {
	case len(c.Patterns) == 0:
		return fmt.Sprintf("channels %q", c.Channels)
	case len(c.Channels) == 0:
		return fmt.Sprintf("patterns %q", c.Patterns)
	}
	return fmt.Sprintf("channels %q and patterns %q", c.Channels, c.Patterns)
}
