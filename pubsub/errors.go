package pubsub

import (
	"errors"
	"fmt"

	"github.com/rlitego/rlite-go/internal/engine"
)

// The errors of pub/sub. Package rlite has those of the database, such as
// rlite.ErrClosed, which a closed subscriber or member gives too.
var (
	// ErrNoMessage means that Poll or a Try call found no message, or that PollWait
	// timed out. It is an rlite.ErrWouldWait.
	ErrNoMessage = engine.NewError(engine.ErrWouldWait, "no message")

	// ErrOverflow means that the subscriber was cut off because its inbox was full.
	// It comes after the last message that fitted, and is final.
	ErrOverflow = errors.New("subscriber was cut off: its inbox was full")

	// ErrFull means that a publish was refused, for all its subscribers, because a
	// durable subscription with the policy [Refuse] is at a limit. TryCommit also returns it
	// where Commit would wait under the policy [Block].
	ErrFull = errors.New("durable subscription is full")

	// ErrDuplicate means that Send or Schedule dropped a message, because one with its DedupID has
	// been sent within the window. To a caller who is retrying, it means success.
	//
	// A call that sends several messages does not fail at a duplicate, because it still sends the
	// others. It marks that message's result instead: see [Duplicate] and [SendResult].
	ErrDuplicate = errors.New("dropped as a duplicate")

	// ErrNotFound means that there is no such durable subscription, log, parked message or
	// scheduled message. It is an rlite.ErrNotFound.
	ErrNotFound = engine.NewError(engine.ErrNotFound, "does not exist")

	// ErrExists means that Create found that the durable subscription or log exists with the
	// requested configuration. It is an rlite.ErrExists.
	ErrExists = engine.NewError(engine.ErrExists, "already exists")

	// ErrMismatch means that a durable subscription or a log exists with another
	// configuration. Update changes it. It is not an ErrExists, so that a program which ignores
	// that one still learns of this.
	ErrMismatch = errors.New("exists with other settings")

	// ErrNotHeld means that a delivery has been settled already or has missed its
	// deadline, so that another member may have the message now. It is an
	// rlite.ErrNotHeld.
	ErrNotHeld = engine.NewError(engine.ErrNotHeld, "the delivery is no longer held")

	// ErrRewound means that a reader's position is not in the log, although no limit has removed
	// it. The log has been created anew, or restored from a backup, or Redis has lost writes. So
	// its sequence numbers may now stand for other entries.
	ErrRewound = errors.New("the position is not in this log")

	// ErrPermanent matches every error that [Permanent] has marked.
	ErrPermanent = errors.New("permanent failure")

	// ErrDrainTimeout is the cause with which a handler's context ends when the time given by
	// [WithDrainTimeout] has passed.
	ErrDrainTimeout = errors.New("the drain timeout has passed")

	// ErrDropped matches every [DroppedError] under [errors.Is].
	ErrDropped = errors.New("messages were dropped")
)

// A DroppedError is returned in place of messages that were dropped under the policy
// [DropOldest] or at a log's limits, or, on Redis, where they may be missing because the
// connection was lost. The subscriber, member or reader can read on.
type DroppedError struct {
	Count uint64 // how many are missing; 0 after a lost connection, when nobody knows
}

// Error says how many messages were dropped.
func (e *DroppedError) Error() string {
	if e.Count == 0 {
		return "the connection was lost and is back; messages may have been missed"
	}
	return fmt.Sprintf("%d of the oldest %v at a limit", e.Count, ErrDropped)
}

// Unwrap returns [ErrDropped].
func (e *DroppedError) Unwrap() error { return ErrDropped }
