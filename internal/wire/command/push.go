package command

import (
	"context"
	"errors"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// uncountedMessages is how many messages deliver takes before it asks how many are left,
// which costs a turn at the database's lock.
const uncountedMessages = 256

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

// push sends messages as they come, no faster than the client reads them. What
// it has not read stays in its inbox, where the inbox limit applies.
func (st *stream) push(sub *pubsub.Subscriber) error {
	// ErrOverflow is at the far end of an inbox that is not being read, but a
	// change of subscriptions reports it too, even one that changes nothing.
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

// deliver does not chase messages for ever, so that a fast publisher cannot hold
// a reply back.
func (st *stream) deliver() {
	sub := st.session.sub
	for sub != nil && st.takeUpTo(uncountedMessages) {
		if left, err := sub.Backlog(context.Background()); err == nil {
			st.takeUpTo(left)
			return
		}
	}
}

// takeUpTo reports whether there were as many as n messages.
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
			// A stopped process has the lock. The messages keep.
		default:
			// The protocol's only way to say that messages are lost is to hang up.
			s.end(st.reason(err))
		}
	}
	return false
}
