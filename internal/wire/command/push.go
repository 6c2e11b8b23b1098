package command

import (
	"context"
	"errors"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// uncountedMessages is how many messages deliver takes before it counts the backlog.
// Counting takes the database's lock, so deliver avoids it for a short inbox.
const uncountedMessages = 256

// attach starts the goroutine that pushes messages. When that goroutine fails, it ends
// the session and interrupts the read of the next command.
func (st *stream) attach(sub *pubsub.Subscriber) {
	st.inbox = (*engine.Handle[engine.Subscriber])(sub).Value().Inbox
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
	commits := &st.session.service.commits
	for {
		seen := commits.Load()
		if err := sub.Wait(st.ctx); err != nil && !errors.Is(err, store.ErrBusy) {
			return st.reason(err)
		}
		st.lock()
		st.pushBatch()
		wanted, err := st.wanted, st.session.ended
		st.unlock()
		if err == nil && !wanted.None() {
			err = st.account.awaitBody(st.ctx, wanted)
		}
		unread := sendThreshold
		if st.account.tight.Load() {
			unread = 0
		}
		if err == nil {
			err = st.outbox.wait(st.ctx, unread, checkCutOff)
		}
		if err != nil {
			return err
		}
		if commits.Load() != seen {
			st.follow()
		}
	}
}

// pushBatch sends about sendThreshold bytes of messages, and reports whether it found that many.
func (st *stream) pushBatch() (full bool) {
	for !full && st.take() {
		full = len(st.session.out.Buf) >= sendThreshold || st.sentPayload
	}
	st.queueOutput()
	return full
}

const (
	// maxFollowers is how many subscribers the loop pushes to. The others' pushers share the
	// remaining processors.
	maxFollowers = 16
	// maxMisses is after how many commits with nothing for a follower the loop lets it go.
	maxMisses = 16
	// batchesPerRound bounds what the loop sends one follower before it polls again.
	batchesPerRound = 64
)

// follow has the loop push this connection's messages for as long as the server's own clients
// keep publishing them. That saves waking the pusher for every commit.
func (st *stream) follow() {
	sv := st.session.service
	defer sv.followers.Add(-1)
	if sv.followers.Add(1) > maxFollowers {
		return
	}
	seen, misses := sv.commits.Load(), 0
	st.turn.Repeat(func() bool {
		if !st.mu.TryLock() {
			return true
		}
		st.borrowOutput()
		defer st.unlock()
		taken := st.taken
		for n := 0; n < batchesPerRound && !st.outbox.above(0) && st.pushBatch(); n++ {
		}
		if commits := sv.commits.Load(); st.taken != taken {
			seen, misses = commits, 0
		} else if commits != seen {
			seen, misses = commits, misses+1
		}
		return misses < maxMisses && st.session.ended == nil && st.wanted.None() && !st.outbox.above(0)
	})
}

func (st *stream) subscriberOption() pubsub.SubscriberOption {
	return pubsub.SubscriberOption(option.New(func(c *engine.InboxConfig) error {
		c.ReadBody = st.readBody
		return nil
	}))
}

// readBody is the subscriber's [store.BodyReader]. It runs inside take.
func (st *stream) readBody(body store.Body, read func() ([]byte, error)) (_ []byte, err error) {
	st.account.releaseBody(st.body) // the inbox has passed over that entry
	if st.body = nil; body.Size < sendThreshold {
		return read()
	}
	if st.body, err = st.account.holdBody(body, read); err == nil {
		return st.body.payload, nil
	} else if errors.Is(err, errNoRoom) {
		st.wanted = body
	}
	return nil, err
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
	for n > 0 {
		if st.take() {
			n--
			if st.sendIfFull(); st.sentPayload {
				st.send()
			}
			continue
		} else if st.wanted.None() {
			break
		}
		st.queueOutput()
		st.detach()
		if err := st.account.awaitBody(st.ctx, st.wanted); err != nil {
			st.session.end(err)
		}
	}
	return n == 0
}

// take moves one message from the inbox to the output, if there is one. If the budget has no
// room for it, take sets st.wanted instead.
func (st *stream) take() bool {
	st.wanted = store.Body{}
	for s := st.session; s.ended == nil; {
		m, err := st.inbox.Next(context.Background(), st.output.payload[:0])
		body := st.body
		if st.body = nil; err == nil {
			st.write(&m, body)
			return true
		}
		switch st.account.releaseBody(body); {
		case errors.Is(err, pubsub.ErrNoMessage), errors.Is(err, errNoRoom):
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

// write adds a message to the output. A large payload is not copied.
func (st *stream) write(m *engine.Message, body *sharedBody) {
	out := &st.session.out
	st.taken++
	writeMessageHead(out, pubsub.Kind(m.Kind), m.Pattern, m.Channel)
	if st.sentPayload = len(m.Payload) >= sendThreshold; !st.sentPayload {
		out.Bulk(m.Payload)
		st.account.releaseBody(body)
		return
	}
	out.BulkHeader(len(m.Payload))
	st.queueOutput()
	st.outbox.sendPayload(m.Payload, body)
	out.Buf = append(out.Buf, "\r\n"...)
}
