package server

import (
	"context"
	"errors"

	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/priority"
)

// A barbershopConn is one client, with the items that it has reserved: Barbershop's limbo.
type barbershopConn struct {
	*Barbershop
	reserved map[uint32]*priority.Reservation
}

func (b *barbershopConn) reserve(ctx context.Context) (priority.Item, error) {
	r, err := b.queue.TryReserve(ctx)
	if err != nil {
		return priority.Item{}, err
	}
	b.reserved[r.ID] = r
	return r.Item, nil
}

// endReservation confirms or releases the item that args names.
func (b *barbershopConn) endReservation(ctx context.Context, args []string, end func(*priority.Reservation, context.Context) error) error {
	n, err := parseNumbers(args, "item id")
	if err != nil {
		return err
	}
	r := b.reserved[n[0]]
	if r == nil {
		return priority.ErrNotHeld
	}
	if err = end(r, ctx); err == nil || errors.Is(err, priority.ErrNotHeld) {
		delete(b.reserved, n[0])
	}
	return err
}

// releaseAll returns the client's items to the queue. Whatever it cannot return comes back
// when the database is closed.
func (b *barbershopConn) releaseAll(ctx context.Context) {
	for _, r := range b.reserved {
		for ctx.Err() == nil && errors.Is(r.Release(ctx), rlite.ErrBusy) {
		}
	}
}
