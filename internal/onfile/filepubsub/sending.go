package filepubsub

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// OnFull says what a publish does about a full recipient whose policy is Block or Refuse.
type OnFull uint8

// The choices of OnFull.
const (
	Wait   OnFull = iota // waits for Block, and fails for Refuse
	Fail                 // fails for both
	Exceed               // goes past the limit
)

// ErrTooWide means that the messages of a [Sending] have too many recipients for one transaction.
// A single message never has.
var ErrTooWide = fmt.Errorf("%w: the messages have too many subscribers for one commit; send fewer at a time", store.ErrTooLarge)

// A Sending is a publish that is part of another package's transaction. The zero value is ready.
type Sending struct {
	batch
	publish
	// Refused is the index of the first message that a full recipient refused, after pubsub.ErrFull.
	Refused int
}

// Reset removes the messages, and keeps what has been found out about their channels.
func (s *Sending) Reset() {
	clear(s.messages)
	s.messages, s.counts, s.bodies, s.done, s.tooWide = s.messages[:0], s.counts[:0], s.bodies[:0], false, false
}

// Finish is Reset for a Sending that is to be used for other messages.
func (s *Sending) Finish() {
	s.Reset()
	s.publish = publish{}
}

// Add adds a message. body, unless it is none, stands for the payload.
func (s *Sending) Add(m *engine.Publication, body store.Body) {
	s.messages, s.counts, s.bodies = append(s.messages, *m), append(s.counts, 0), append(s.bodies, body)
	if !body.None() {
		s.messages[len(s.messages)-1].Payload = nil
	}
}

// Deliveries returns the number of deliveries of each message, once they are published.
func (s *Sending) Deliveries() []int { return s.counts }

// TrySend publishes all the messages or none. Unless it is done, the transaction returns the error,
// and if that is nil, its caller calls PrepareRetry and tries again.
func (e *Engine) TrySend(tx *store.Tx, s *Sending, onFull OnFull) (done bool, err error) {
	if len(s.messages) == 0 {
		return true, nil
	}
	s.onFull = onFull
	switch err = e.tryPublish(tx, s.batch, &s.publish); {
	case s.tooWide:
		return false, ErrTooWide
	case err != nil && errors.Is(err, pubsub.ErrFull):
		s.Refused = slices.IndexFunc(e.plan.routes, func(r *route) bool {
			return slices.ContainsFunc(r.targets, func(t routeTarget) bool { return t.to == e.plan.refuser })
		})
	}
	return s.done, err
}

// PrepareRetry does outside the write lock what kept TrySend from publishing.
func (e *Engine) PrepareRetry(ctx context.Context, s *Sending) error {
	return e.prepareRetry(ctx, &s.publish)
}
