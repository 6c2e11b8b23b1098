package priority

import (
	"context"

	"github.com/rlitego/rlite-go/internal/engine"
)

// A Reservation holds an item back from other workers until it is confirmed or released.
// If its database is closed or its process dies first, it is released. On Redis it is a
// lease, which also ends if the process cannot renew it.
//
// An Update to a reserved item is neither lost nor lets a second worker have the
// item. It adds to the priority with which a released item returns. A confirmed
// item returns as well if it was updated, as a new one whose priority is the sum
// of just those updates.
type Reservation struct {
	Item // as it was when reserved

	held
}

type held = engine.Hidden[engine.HeldPriorityItem]

// Reserve is [Queue.Next] for a worker that must not lose the item: it is gone
// only when the worker confirms it.
func (q *Queue) Reserve(ctx context.Context) (*Reservation, error) { return q.reserve(ctx, true) }

// TryReserve is Reserve, but returns [ErrEmpty] rather than wait.
func (q *Queue) TryReserve(ctx context.Context) (*Reservation, error) { return q.reserve(ctx, false) }

func (q *Queue) reserve(ctx context.Context, wait bool) (*Reservation, error) {
	item, token, err := q.state().Engine.Reserve(ctx, q.state().Name, wait)
	if err != nil {
		return nil, q.wrap(err)
	}
	return &Reservation{Item: Item(item), held: engine.Hide(engine.HeldPriorityItem{Engine: q.state().Engine, Queue: q.Name(), ID: item.ID, Token: token})}, nil
}

// Confirm says that the item has been dealt with. It goes ahead even if ctx has
// ended. After rlite.ErrBusy the item is still held, and it may be tried again.
// Once the reservation is over, it returns [ErrNotHeld].
func (r *Reservation) Confirm(ctx context.Context) error { return r.settle(ctx, true) }

// Release returns the item to the queue, in the place that it would have if it
// had never left. It fails as Confirm does, so it can be deferred.
func (r *Reservation) Release(ctx context.Context) error { return r.settle(ctx, false) }

func (r *Reservation) settle(ctx context.Context, confirm bool) error {
	h := engine.Reveal(r.held)
	return wrap(h.Queue, h.Engine.Settle(context.WithoutCancel(ctx), h.Queue, h.ID, h.Token, confirm))
}
