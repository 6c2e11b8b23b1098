package pubsub

import (
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
)

// A Kind says how a message reached its subscriber.
type Kind uint8

const (
	// KindMessage came through a subscription to its channel.
	KindMessage Kind = iota
	// KindPMessage came through a pattern.
	KindPMessage
	// KindSMessage came through a subscription to its shard channel.
	KindSMessage
)

// String returns Redis's word for k: "message", "pmessage" or "smessage".
func (k Kind) String() string {
	switch k {
	case KindPMessage:
		return "pmessage"
	case KindSMessage:
		return "smessage"
	default:
		return "message"
	}
}

// A Message is one delivery to a subscriber.
type Message struct {
	Kind    Kind
	Channel string
	Pattern string // the pattern that matched, for a KindPMessage
	Payload []byte // the caller's to keep
}

func messageOf(m engine.Message) Message {
	return Message{Kind: Kind(m.Kind), Channel: m.Channel, Pattern: m.Pattern, Payload: m.Payload}
}

// Reply returns the elements that Redis would send: "message", channel and
// payload, or "pmessage", pattern, channel and payload.
func (m Message) Reply() [][]byte {
	if m.Kind == KindPMessage {
		return [][]byte{[]byte(m.Kind.String()), []byte(m.Pattern), []byte(m.Channel), m.Payload}
	}
	return [][]byte{[]byte(m.Kind.String()), []byte(m.Channel), m.Payload}
}

// Limits on the headers of one message. Past either, a publish fails with
// rlite.ErrMessageTooLarge.
const (
	MaxHeaders     = engine.MaxHeaders
	MaxHeaderBytes = engine.MaxHeaderBytes // of all names and values together
)

// MaxKeyBytes limits a publication's key. Past it, a publish fails with rlite.ErrMessageTooLarge.
const MaxKeyBytes = engine.MaxKeyBytes

// A Publication is a message to publish, alone or in a batch.
type Publication struct {
	Channel string
	Payload []byte
	// Headers reach durable subscriptions and logs, but not plain subscribers. Names and values
	// are any bytes, and a name must not be empty.
	Headers map[string]string
	// Key, unless it is empty, orders the message. A durable subscription delivers it only when
	// every earlier message with the same key has been acknowledged or parked.
	Key string

	// DedupID, unless empty, makes the message safe to send again: for DedupWindow, later messages
	// on its channel with the same id are dropped. It has at most [MaxDedupIDBytes] bytes.
	DedupID string
	// DedupWindow counts from when the message is sent, and a repeat does not extend it. The default
	// is [DefaultDedupWindow].
	DedupWindow time.Duration

	// At, if it is still to come, schedules the message: it is stored, and published at that time to
	// those who subscribe then. It must be before the year 2200.
	At time.Time
}
