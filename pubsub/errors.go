package pubsub

import (
	"errors"
	"fmt"

	"github.com/rlitego/rlite-go/internal/store"
)

var (
	// ErrNoMessage means that Poll found no message, or that PollWait timed out.
	ErrNoMessage = errors.New("no message")

	// ErrClosed means that the subscriber or its database has been closed.
	ErrClosed = store.ErrClosed

	// ErrOverflow means that the subscriber was cut off because its inbox was full.
	// It comes after the last message that fitted, and is final.
	ErrOverflow = errors.New("subscriber was cut off: its inbox was full")

	// ErrDropped is what every [DroppedError] is.
	ErrDropped = errors.New("messages were dropped")
)

// A DroppedError stands where messages are missing for a subscriber that chose
// [DropOldest]. The subscriber can read on.
type DroppedError struct {
	Count uint64 // how many are missing
}

// Error says how many messages were dropped.
func (e *DroppedError) Error() string {
	return fmt.Sprintf("%d of the oldest %v: the inbox was full", e.Count, ErrDropped)
}

// Unwrap returns [ErrDropped].
func (e *DroppedError) Unwrap() error { return ErrDropped }
