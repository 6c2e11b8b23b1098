package engine

import "context"

// PriorityQueues keeps priority queues.
type PriorityQueues[Item, Info, Stats any] interface {
	Update(ctx context.Context, name string, id, amount uint32) (uint32, error)
	Next(ctx context.Context, name string, wait bool) (Item, error)
	// Reserve is Next, and also returns a token for Settle.
	Reserve(ctx context.Context, name string, wait bool) (Item, uint64, error)
	// Settle confirms a reservation, or else releases it.
	Settle(ctx context.Context, name string, id uint32, token uint64, confirm bool) error
	Peek(ctx context.Context, name string) (Item, error)
	Score(ctx context.Context, name string, id uint32) (uint32, error)
	Remove(ctx context.Context, name string, id uint32) error
	Delete(ctx context.Context, name string) error
	Info(ctx context.Context, name string) (Info, error)
	// Stats leaves the field Items to its caller.
	Stats(ctx context.Context, name string) (Stats, error)
	// List describes every queue, in the order of their names.
	List(ctx context.Context) ([]Info, error)
}
