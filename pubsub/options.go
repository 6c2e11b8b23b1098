package pubsub

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/rlitego/rlite-go/internal/store"
)

// Overflow says what happens when a message does not fit into an inbox.
type Overflow uint8

const (
	// CutOff ends all the subscriber's subscriptions, as Redis does. It reads what
	// it has and then gets [ErrOverflow]. This is the default.
	CutOff Overflow = iota
	// DropOldest makes room by dropping unread messages, always keeping the newest.
	// The subscriber gets a [DroppedError] in their place.
	DropOldest
	// Block makes publishers wait until the message fits or the inbox is empty, the
	// subscriber closes or dies, or their context ends. On Redis only a durable
	// subscription can have it.
	Block
	// Refuse makes the publish fail with [ErrFull]. It is for durable subscriptions
	// only, and CutOff is not.
	Refuse
)

var overflowNames = [...]string{"cut-off", "drop-oldest", "block", "refuse"}

// String returns "cut-off", "drop-oldest", "block" or "refuse".
func (o Overflow) String() string {
	if int(o) < len(overflowNames) {
		return overflowNames[o]
	}
	return strconv.Itoa(int(o))
}

// MarshalText returns the same as String.
func (o Overflow) MarshalText() ([]byte, error) { return []byte(o.String()), nil }

// UnmarshalText is the inverse of MarshalText.
func (o *Overflow) UnmarshalText(text []byte) error {
	i := slices.Index(overflowNames[:], string(text))
	if i < 0 {
		return fmt.Errorf("there is no overflow policy %q", text)
	}
	*o = Overflow(i)
	return nil
}

// Bounds on the size of an inbox, in bytes.
const (
	DefaultInboxLimit = 256 << 20
	MaxInboxLimit     = store.MaxInbox
)

// Config is what the options of a subscriber add up to, for its [Engine].
type Config struct {
	Name       string
	InboxLimit int64 // 0 for the database's default
	Overflow   Overflow
}

// An Option configures a subscriber.
type Option struct{ apply func(*Config) error }

// WithName gives the subscriber a name for operators to know it by. Names need
// not be unique. The default is none.
func WithName(name string) Option {
	return Option{func(c *Config) error {
		c.Name = name
		return nil
	}}
}

// WithInboxLimit bounds the subscriber's unread messages, each counted at the size
// of its Redis reply: payload, channel, pattern and about 30 bytes. The default is
// the database's, which is [DefaultInboxLimit] unless changed.
func WithInboxLimit(bytes int64) Option {
	return Option{func(c *Config) error {
		if c.InboxLimit = bytes; bytes < 1 || bytes > MaxInboxLimit {
			return fmt.Errorf("the inbox limit is %d, and must be 1 to %d bytes", bytes, int64(MaxInboxLimit))
		}
		return nil
	}}
}

// WithOverflow chooses what happens at the inbox limit. The default is [CutOff].
func WithOverflow(policy Overflow) Option {
	return Option{func(c *Config) error {
		if c.Overflow = policy; policy > Block {
			return fmt.Errorf("a subscriber cannot have the overflow policy %v", policy)
		}
		return nil
	}}
}
