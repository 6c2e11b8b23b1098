package pubsub

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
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
	// Refuse makes the publish fail with [ErrFull]. Only durable subscriptions can use
	// Refuse, and only plain subscribers can use CutOff.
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
	MaxInboxLimit     = store.MaxInbox // 8 GiB
)

// A SubscriberOption configures a [Subscriber].
type SubscriberOption option.Opaque[engine.InboxConfig]

// WithSubscriberName gives the subscriber a name for operators to know it by. Names need
// not be unique. The default is none.
func WithSubscriberName(name string) SubscriberOption {
	return SubscriberOption(option.New(func(c *engine.InboxConfig) error {
		c.Name = name
		return nil
	}))
}

// WithInboxLimit bounds the subscriber's unread messages, each counted at the size
// of its Redis reply: payload, channel, pattern and about 30 bytes. The default is
// the database's, which is [DefaultInboxLimit] unless changed.
func WithInboxLimit(bytes int64) SubscriberOption {
	return SubscriberOption(option.New(func(c *engine.InboxConfig) error {
		c.InboxLimit = bytes
		return option.Within("the inbox limit", bytes, 1, MaxInboxLimit)
	}))
}

// WithOverflow chooses what happens at the inbox limit. The default is [CutOff].
func WithOverflow(policy Overflow) SubscriberOption {
	return SubscriberOption(option.New(func(c *engine.InboxConfig) error {
		if c.Overflow = engine.Overflow(policy); policy > Block {
			return fmt.Errorf("a subscriber cannot have the overflow policy %v", policy)
		}
		return nil
	}))
}
