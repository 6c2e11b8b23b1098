package pubsub

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
)

// A Subscriber receives the messages of its channels and patterns. It is safe for
// concurrent use; each message goes to one of the goroutines that read.
type Subscriber engine.Handle[engine.Subscriber]

func (s *Subscriber) state() *engine.Subscriber {
	return (*engine.Handle[engine.Subscriber])(s).Value()
}

func (s *Subscriber) next(ctx context.Context) (msg Message, err error) {
	err = s.take(ctx, &msg, false)
	return msg, err
}

// take sets into to the next message, reusing its payload if it can, or returns ErrNoMessage. With
// willWait it may also do so for a message that has only just come, which the wait then finds.
func (s *Subscriber) take(ctx context.Context, into *Message, willWait bool) error {
	state := s.state()
	if !state.Postponed.Empty() {
		if err := state.Postponed.Pop(); err != nil {
			return err
		}
	}
	if state.Quick != nil {
		kind, channel, pattern, payload, next := state.Quick.NextAtHand(into.Payload)
		if next == engine.Taken {
			into.Kind, into.Channel, into.Pattern, into.Payload = Kind(kind), channel, pattern, payload
			return nil
		} else if next == engine.UseWait && willWait {
			return ErrNoMessage
		}
	}
	msg, err := state.Inbox.Next(ctx, into.Payload)
	if err == nil {
		*into = messageOf(msg)
	}
	return err
}

// ID returns the 40 hex digits that name the subscriber and its files.
func (s *Subscriber) ID() string { return s.state().Inbox.ID() }

// Subscribe adds channels. Every publish that starts after it returns reaches the
// subscriber. Subscribing twice changes nothing.
func (s *Subscriber) Subscribe(ctx context.Context, channels ...string) error {
	return s.state().Change(ctx, engine.KindMessage, channels, true)
}

// PSubscribe adds patterns, in Redis's glob syntax. A message that matches a
// channel and two patterns arrives three times, the [KindMessage] first.
func (s *Subscriber) PSubscribe(ctx context.Context, patterns ...string) error {
	return s.state().Change(ctx, engine.KindPMessage, patterns, true)
}

// Unsubscribe removes channels, or all of them if none is named. Messages that
// are already in the inbox can still be read.
func (s *Subscriber) Unsubscribe(ctx context.Context, channels ...string) error {
	return s.state().Change(ctx, engine.KindMessage, channels, false)
}

// PUnsubscribe is Unsubscribe for patterns.
func (s *Subscriber) PUnsubscribe(ctx context.Context, patterns ...string) error {
	return s.state().Change(ctx, engine.KindPMessage, patterns, false)
}

// SSubscribe adds shard channels, which rlite.DB.SPublish describes.
func (s *Subscriber) SSubscribe(ctx context.Context, channels ...string) error {
	return s.state().Change(ctx, engine.KindSMessage, channels, true)
}

// SUnsubscribe is Unsubscribe for shard channels.
func (s *Subscriber) SUnsubscribe(ctx context.Context, channels ...string) error {
	return s.state().Change(ctx, engine.KindSMessage, channels, false)
}

// Channels returns the channels that the subscriber has asked for, sorted.
func (s *Subscriber) Channels() []string { return s.state().Names(engine.KindMessage) }

// Patterns returns the patterns that the subscriber has asked for, sorted.
func (s *Subscriber) Patterns() []string { return s.state().Names(engine.KindPMessage) }

// Backlog returns the number of messages that are waiting to be read. On Redis it
// first takes a round trip, so that those on their way have arrived.
func (s *Subscriber) Backlog(ctx context.Context) (int, error) { return s.state().Inbox.Backlog(ctx) }

// TryReceive is Receive, but returns [ErrNoMessage] rather than wait for a message.
func (s *Subscriber) TryReceive(ctx context.Context) (Message, error) {
	if err := ctx.Err(); err != nil {
		return Message{}, err
	}
	return s.next(ctx)
}

// Poll is TryReceive with no context.
func (s *Subscriber) Poll() (Message, error) { return s.next(context.Background()) }

// PollWait returns the next message, or [ErrNoMessage] if none comes within the
// timeout. With a timeout of zero or less it is Poll.
func (s *Subscriber) PollWait(timeout time.Duration) (Message, error) {
	return pollWait(timeout, s.next, s.receive)
}

// minLockWait is the least time that PollWait waits for the write lock, however short its
// timeout. Otherwise a checkpoint could make it miss a message that is already there.
const minLockWait = time.Second

func pollWait[T Message | Delivery](timeout time.Duration, poll func(context.Context) (T, error), receive func(context.Context, time.Time) (T, error)) (T, error) {
	if timeout <= 0 {
		return poll(context.Background())
	}
	deadline := time.Now().Add(timeout)
	ctx, cancel := context.WithTimeout(context.Background(), max(timeout, minLockWait))
	defer cancel()
	msg, err := poll(ctx)
	if errors.Is(err, ErrNoMessage) {
		msg, err = receive(ctx, deadline)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		err = ErrNoMessage
	}
	return msg, err
}

// Receive waits for the next message. Once ctx has ended it returns ctx's error
// and takes nothing from the inbox.
func (s *Subscriber) Receive(ctx context.Context) (Message, error) {
	// This is what take starts with, but the message stays in registers.
	if state := s.state(); state.Quick != nil && state.Postponed.Empty() && ctx.Err() == nil {
		if kind, channel, pattern, payload, next := state.Quick.NextAtHand(nil); next == engine.Taken {
			return Message{Kind: Kind(kind), Channel: channel, Pattern: pattern, Payload: payload}, nil
		}
	}
	return s.receive(ctx, time.Time{})
}

// ReceiveInto is Receive, but sets msg, and overwrites its payload if the new one fits there.
// On a file, a loop that uses one Message therefore allocates nothing. After an error only the
// payload's capacity is of any use.
func (s *Subscriber) ReceiveInto(ctx context.Context, msg *Message) error {
	return s.receiveInto(ctx, time.Time{}, msg)
}

// A batch ends once it has batchBytes of payloads.
const batchBytes = 4 << 20

// ReceiveBatch waits for one message, and returns it with those that are waiting too: up to most
// in all, or about 4 MiB. It returns either messages or an error, so one such as a [DroppedError]
// ends a batch and comes with the next call. Small payloads share blocks of memory, so copy one
// that is to be kept for long.
func (s *Subscriber) ReceiveBatch(ctx context.Context, most int) ([]Message, error) {
	if err := option.AtLeast("the size of a batch", most, 1); err != nil {
		return nil, err
	}
	first, err := s.Receive(ctx)
	if err != nil {
		return nil, err
	}
	state, batch, size := s.state(), append(make([]Message, 0, min(most, 8)), first), len(first.Payload)
	for n := 1; n < most && size < batchBytes; {
		if n == cap(batch) {
			batch = append(make([]Message, 0, min(most, 32*n)), batch...)
		}
		room, taken := batch[n:cap(batch)], 0
		if state.Quick != nil && state.Postponed.Empty() {
			taken = takeAtHand(state.Quick, room, batchBytes-size)
		}
		if taken == 0 {
			if err := s.take(ctx, &room[0], false); err != nil {
				if !errors.Is(err, ErrNoMessage) && !errors.Is(err, ctx.Err()) {
					state.Postponed.Push(err)
				}
				break
			}
			taken = 1
		}
		for i := range taken {
			size += len(room[i].Payload)
		}
		n += taken
		batch = batch[:n]
	}
	return batch, nil
}

// takeAtHand fills the front of room with the messages that inbox has at hand, and returns how many.
func takeAtHand(inbox engine.QuickInbox, room []Message, maxBytes int) (taken int) {
	filled := 0
	taken = inbox.BatchAtHand(len(room), maxBytes, func(kind engine.Kind, channel, pattern string, payload []byte) {
		m := &room[filled]
		m.Kind, m.Channel, m.Pattern, m.Payload, filled = Kind(kind), channel, pattern, payload, filled+1
	})
	clear(room[taken:filled])
	return taken
}

func (s *Subscriber) receive(ctx context.Context, deadline time.Time) (msg Message, err error) {
	err = s.receiveInto(ctx, deadline, &msg)
	return msg, err
}

func (s *Subscriber) receiveInto(ctx context.Context, deadline time.Time, into *Message) error {
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := s.take(ctx, into, true); err == nil || !errors.Is(err, ErrNoMessage) {
			return err
		}
		if err := s.state().Inbox.Wait(ctx, deadline); err != nil {
			return err
		}
	}
}

// Wait returns once Poll has something to return, and takes nothing. Another
// goroutine that reads may be quicker, so Poll can still find no message.
func (s *Subscriber) Wait(ctx context.Context) error {
	if !s.state().Postponed.Empty() {
		return nil
	}
	return s.state().Inbox.Wait(ctx, time.Time{})
}

// Messages yields what Receive returns. It goes on after a [DroppedError], and
// ends after any other error, such as ctx's or rlite.ErrClosed.
func (s *Subscriber) Messages(ctx context.Context) iter.Seq2[Message, error] {
	return stream(ctx, s.Receive)
}

func stream[T Message | Delivery](ctx context.Context, receive func(context.Context) (T, error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for {
			msg, err := receive(ctx)
			if !yield(msg, err) || err != nil && !errors.Is(err, ErrDropped) {
				return
			}
		}
	}
}

// Close ends the subscriptions, discards unread messages, and makes every call in
// progress return rlite.ErrClosed. Closing again does nothing.
func (s *Subscriber) Close() error { return s.state().Inbox.Close() }
