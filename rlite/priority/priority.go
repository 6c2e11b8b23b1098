package priority

import "context"

// A Queue is a handle on the priority queue of one name. It holds no resources,
// and is safe for concurrent use. A queue that was never updated is empty.
type Queue struct {
	engine Engine
	name   string
}

// New is how rlite.DB.Priority makes a handle; programs do not call it.
func New(engine Engine, name string) *Queue { return &Queue{engine: engine, name: name} }

// An Item is an id with its priority.
type Item struct {
	ID       uint32 `json:"id"`
	Priority uint32 `json:"priority"`
}

// Info describes a queue at one moment.
type Info struct {
	Name     string `json:"name"`
	Items    int    `json:"items"`    // that are waiting
	Reserved int    `json:"reserved"` // items that are held, and not among those
	Updates  uint64 `json:"updates"`  // that have succeeded since the queue began
}

// Stats is [Info] and what it takes a look at every item to know.
type Stats struct {
	Info
	Pools int `json:"pools"` // distinct priorities among the waiting items
}

// Name returns the queue's name.
func (q *Queue) Name() string { return q.name }

// Update adds an item with amount as its priority, or adds amount to the priority
// of a known one. It returns the new priority, or [ErrOverflow]. Adding 0 to a
// known item leaves it in its place. [Reservation] says what happens to an item
// that is reserved.
func (q *Queue) Update(ctx context.Context, id, amount uint32) (uint32, error) {
	return q.engine.Update(ctx, q.name, id, amount)
}

// Next removes the item with the highest priority, and waits while there is none.
// Of equals, it takes the one that reached that priority first.
func (q *Queue) Next(ctx context.Context) (Item, error) { return q.engine.Next(ctx, q.name, true) }

// TryNext is Next, but returns [ErrEmpty] rather than wait.
func (q *Queue) TryNext(ctx context.Context) (Item, error) { return q.engine.Next(ctx, q.name, false) }

// Peek returns what TryNext would, and leaves it in the queue.
func (q *Queue) Peek(ctx context.Context) (Item, error) { return q.engine.Peek(ctx, q.name) }

// Score returns the priority of an item, waiting or reserved, or [ErrNotFound].
func (q *Queue) Score(ctx context.Context, id uint32) (uint32, error) {
	return q.engine.Score(ctx, q.name, id)
}

// Remove removes an item, waiting or reserved, or returns [ErrNotFound].
func (q *Queue) Remove(ctx context.Context, id uint32) error { return q.engine.Remove(ctx, q.name, id) }

// Delete removes every item, waiting or reserved, and the count of updates, which
// leaves no trace of the queue. Calls that are waiting for an item go on waiting.
func (q *Queue) Delete(ctx context.Context) error { return q.engine.Delete(ctx, q.name) }

// Len returns the number of items that are waiting.
func (q *Queue) Len(ctx context.Context) (int, error) {
	info, err := q.Info(ctx)
	return info.Items, err
}

// Info describes the queue.
func (q *Queue) Info(ctx context.Context) (Info, error) { return q.engine.Info(ctx, q.name) }

// Stats is Info with the number of pools. Its time grows with the queue.
func (q *Queue) Stats(ctx context.Context) (Stats, error) { return q.engine.Stats(ctx, q.name) }
