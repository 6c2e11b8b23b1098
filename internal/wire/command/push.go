package command

import (
	"context"
	"errors"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// uncountedMessages is how many messages deliver takes before it counts the backlog.
// Counting takes the database's lock, so deliver avoids it for a short inbox.
const uncountedMessages = 256

// attach starts the goroutine that pushes messages. When that goroutine fails, it ends
// the session and interrupts the read of the next command.
func (st *stream) attach(sub *pubsub.Subscriber) {
	st.pusher.Go(func() {
		err := st.push(sub)
		st.mu.Lock()
		defer st.mu.Unlock()
		st.session.end(err)
		if st.reading {
			_ = st.conn.SetReadDeadline(time.Now())
		}
	})
}

// push sends messages as they come, no faster than the client reads them. Messages
// that the client has not read stay in its inbox, where the inbox limit applies.
func (st *stream) push(sub *pubsub.Subscriber) error {
	// Poll reports ErrOverflow only after the last message, which a stalled client never
	// reaches. Subscribe reports it at once, even when given no channels.
	checkCutOff := func(time.Duration) error {
		err := sub.Subscribe(st.ctx)
		if !errors.Is(err, pubsub.ErrOverflow) {
			return nil
		}
		st.abort(err)
		return err
	}
	for {
		if err := sub.Wait(st.ctx); err != nil && !errors.Is(err, store.ErrBusy) {
			return st.reason(err)
		}
		if err := st.pushBatch(); err != nil {
			return err
		}
		if err := st.outbox.wait(st.ctx, sendThreshold, checkCutOff); err != nil {
			return err
		}
	}
}

func (st *stream) pushBatch() error {
	st.lock()
	defer st.unlock()
	for len(st.session.out.Buf) < sendThreshold && st.take() {
	}
	st.queueOutput()
	return st.session.ended
}

// deliver writes the messages that are in the inbox now. It stops after a counted
// number, so that a fast publisher cannot delay a reply for ever.
func (st *stream) deliver() {
	sub := st.session.sub
	for sub != nil && st.takeUpTo(uncountedMessages) {
		if left, err := sub.Backlog(context.Background()); err == nil {
			st.takeUpTo(left)
			return
		}
	}
}

// takeUpTo moves at most n messages to the output, and reports whether it moved all n.
func (st *stream) takeUpTo(n int) bool {
	for ; n > 0 && st.take(); n-- {
		st.sendIfFull()
	}
	return n == 0
}

// take moves one message from the inbox to the output, if there is one.
func (st *stream) take() bool {
	for s := st.session; s.ended == nil; {
		switch m, err := s.sub.Poll(); {
		case err == nil:
			writeMessage(&s.out, m)
			return true
		case errors.Is(err, pubsub.ErrNoMessage):
			return false
		case errors.Is(err, store.ErrBusy) && st.ctx.Err() == nil:
			// A stopped process holds the write lock. The messages stay in the inbox, so retry.
		default:
			// The protocol's only way to say that messages are lost is to disconnect.
			s.end(st.reason(err))
		}
	}
	return false
}
