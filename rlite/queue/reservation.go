package queue

import (
	"context"
	"fmt"

	"github.com/rlitego/rlite-go/internal/engine"
)

// A Reservation holds items back from other consumers until it is confirmed or
// released. If its database is closed or its process dies first, it is released.
// On Redis it is a lease, which also ends if the process cannot renew it.
//
// Reserved items still count towards the bound, and consumers of a closed queue
// wait for them rather than see [ErrClosed].
type Reservation struct {
	Items [][]byte // at least one; the caller owns them

	held
}

type held = engine.Hidden[engine.HeldItems]

// Reserve is [Queue.GetBatch] for a consumer that must not lose items: they are
// consumed only when it confirms them. Other consumers go on with later items.
func (q *Queue) Reserve(ctx context.Context, most int) (*Reservation, error) {
	return q.reserve(ctx, most, true)
}

// TryReserve is Reserve, but returns [ErrEmpty] rather than wait.
func (q *Queue) TryReserve(ctx context.Context, most int) (*Reservation, error) {
	return q.reserve(ctx, most, false)
}

func (q *Queue) reserve(ctx context.Context, most int, wait bool) (*Reservation, error) {
	if err := checkMost(most); err != nil {
		return nil, q.wrap(err)
	}
	ref := q.target()
	items, token, err := q.state().Engine.Reserve(ctx, ref, most, wait)
	if err != nil {
		return nil, q.wrap(err)
	}
	return &Reservation{Items: items, held: engine.Hide(engine.HeldItems{Engine: q.state().Engine, Ref: *ref, Token: token, Count: len(items)})}, nil
}

// Confirm consumes all the items. See [Reservation.ConfirmFirst].
func (r *Reservation) Confirm(ctx context.Context) error {
	return r.ConfirmFirst(ctx, engine.Reveal(r.held).Count)
}

// Release puts all the items back in the queue. See [Reservation.ConfirmFirst].
func (r *Reservation) Release(ctx context.Context) error { return r.ConfirmFirst(ctx, 0) }

// ConfirmFirst consumes the first n items, and returns the others to the front of
// the queue in their order. It goes ahead even if ctx has ended, so it can be
// deferred. After rlite.ErrBusy the items are still held and it may be tried
// again; after it has succeeded, it returns [ErrNotHeld].
func (r *Reservation) ConfirmFirst(ctx context.Context, n int) error {
	h := engine.Reveal(r.held)
	if n < 0 || n > h.Count {
		return wrap(h.Ref.Name, fmt.Errorf("cannot confirm %d items of %d", n, h.Count))
	}
	return wrap(h.Ref.Name, h.Engine.Settle(context.WithoutCancel(ctx), new(h.Ref), h.Token, n))
}
