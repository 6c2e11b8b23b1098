package queue

import (
	"context"

	"github.com/rlitego/rlite-go/internal/sealed"
)

// An Engine keeps queues for an rlite.DB. The methods of [Queue] say what these
// do. Programs do not use it, and only this module can implement it.
type Engine interface {
	sealed.Interface
	Create(ctx context.Context, name string, bound int) error
	// Put returns how many of the items went in, which is all unless it fails.
	Put(ctx context.Context, ref *Ref, items [][]byte, wait bool) (int, error)
	// Get returns 1 to most items.
	Get(ctx context.Context, ref *Ref, most int, wait bool) ([][]byte, error)
	// Reserve is Get, and also returns a token for Settle.
	Reserve(ctx context.Context, ref *Ref, most int, wait bool) ([][]byte, uint64, error)
	// Settle consumes the first n items of a reservation, and returns the others.
	Settle(ctx context.Context, ref *Ref, token uint64, n int) error
	Close(ctx context.Context, ref *Ref) error
	Delete(ctx context.Context, ref *Ref) error
	Info(ctx context.Context, ref *Ref) (Info, error)
	// List describes every queue, in the order of their names.
	List(ctx context.Context) ([]Info, error)
}

// A Ref tells an [Engine] which queue is meant.
type Ref struct {
	Name string
	// ID tells apart the queues that have had the name. If it is 0, the engine sets
	// it to that of the queue it finds. Otherwise any other queue is [ErrDeleted].
	ID uint64
}
