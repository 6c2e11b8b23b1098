package engine

import "context"

// Queues keeps bounded queues.
type Queues interface {
	Create(ctx context.Context, name string, bound int) error
	// Put returns how many of the items went in, which is all unless it fails.
	Put(ctx context.Context, ref *QueueRef, items [][]byte, wait bool) (int, error)
	// Get removes and returns at least one item, and no more than most.
	Get(ctx context.Context, ref *QueueRef, most int, wait bool) ([][]byte, error)
	// Reserve is Get, and also returns a token for Settle.
	Reserve(ctx context.Context, ref *QueueRef, most int, wait bool) ([][]byte, uint64, error)
	// Settle consumes the first n items of a reservation, and puts the others back in the
	// queue.
	Settle(ctx context.Context, ref *QueueRef, token uint64, n int) error
	// Peek is Get without the wait, and leaves the items where they are.
	Peek(ctx context.Context, ref *QueueRef, most int) ([][]byte, error)
	Close(ctx context.Context, ref *QueueRef) error
	WaitClosed(ctx context.Context, ref *QueueRef) error
	Delete(ctx context.Context, ref *QueueRef) error
	Info(ctx context.Context, ref *QueueRef) (QueueInfo, error)
	// List describes every queue, in the order of their names.
	List(ctx context.Context) ([]QueueInfo, error)
}

// A QueueRef says which queue is meant.
type QueueRef struct {
	Name string
	// ID tells apart the queues that have had the name. If it is 0, the engine sets
	// it to that of the queue it finds. Otherwise any other queue is ErrDeleted.
	ID uint64
}

// A Queue is what a queue.Queue holds.
type Queue struct {
	Engine Queues
	Ref    QueueRef
}

// QueueInfo is queue.Info.
type QueueInfo struct {
	Name                            string
	Bound, Len, Reserved            int
	Closed                          bool
	ProducedMessages, ProducedBytes uint64
	ConsumedMessages, ConsumedBytes uint64
	Producer, Consumer              string
}
