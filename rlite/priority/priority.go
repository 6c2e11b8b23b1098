package priority

import (
	"context"
	"iter"

	"github.com/rlitego/rlite-go/internal/engine"
)

// A Queue is a handle on the priority queue of one name. It holds no resources,
// and is safe for concurrent use. A queue that was never updated is empty.
type Queue engine.Handle[engine.PriorityQueue]

func (q *Queue) state() *engine.PriorityQueue {
	return (*engine.Handle[engine.PriorityQueue])(q).Value()
}

// An Item is an id with its priority.
type Item struct {
	ID       uint32 `json:"id"`
	Priority uint32 `json:"priority"`
}

// Info describes a queue at one moment.
type Info struct {
	Name     string `json:"name"`
	Len      int    `json:"length"`   // items, waiting or reserved
	Reserved int    `json:"reserved"` // those of them that a worker holds
	Updates  uint64 `json:"updates"`  // successful updates since the queue was created
}

// Stats is [Info] with the figures of Barbershop's STATS command.
type Stats struct {
	Info
	Items int `json:"items"` // items that are waiting
	Pools int `json:"pools"` // distinct priorities among the waiting items
}

// Name returns the queue's name.
func (q *Queue) Name() string { return q.state().Name }

func (q *Queue) wrap(err error) error { return wrap(q.state().Name, err) }

func wrap(name string, err error) error { return engine.WrapError("priority queue", name, err) }

// Update adds an item with amount as its priority, or adds amount to the priority
// of a known one. It returns the new priority, or [ErrOverflow]. Adding 0 to a
// known item leaves it in its place. [Reservation] says what happens to an item
// that is reserved.
func (q *Queue) Update(ctx context.Context, id, amount uint32) (uint32, error) {
	priority, err := q.state().Engine.Update(ctx, q.state().Name, id, amount)
	return priority, q.wrap(err)
}

// Next removes the item with the highest priority, and waits while there is none.
// Of equals, it takes the one that reached that priority first.
func (q *Queue) Next(ctx context.Context) (Item, error) { return q.next(ctx, true) }

// TryNext is Next, but returns [ErrEmpty] rather than wait.
func (q *Queue) TryNext(ctx context.Context) (Item, error) { return q.next(ctx, false) }

func (q *Queue) next(ctx context.Context, wait bool) (Item, error) {
	item, err := q.state().Engine.Next(ctx, q.state().Name, wait)
	return Item(item), q.wrap(err)
}

// Items yields what Next returns, and ends after yielding an error, such as ctx's. It
// takes no item ahead of the loop, so leaving early loses none.
func (q *Queue) Items(ctx context.Context) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		for {
			if item, err := q.Next(ctx); !yield(item, err) || err != nil {
				return
			}
		}
	}
}

// Peek returns what TryNext would, and leaves it in the queue.
func (q *Queue) Peek(ctx context.Context) (Item, error) {
	item, err := q.state().Engine.Peek(ctx, q.state().Name)
	return Item(item), q.wrap(err)
}

// Score returns the priority of an item, waiting or reserved, or [ErrNotFound].
func (q *Queue) Score(ctx context.Context, id uint32) (uint32, error) {
	priority, err := q.state().Engine.Score(ctx, q.state().Name, id)
	return priority, q.wrap(err)
}

// Remove removes an item, waiting or reserved, or returns [ErrNotFound].
func (q *Queue) Remove(ctx context.Context, id uint32) error {
	return q.wrap(q.state().Engine.Remove(ctx, q.state().Name, id))
}

// Delete removes every item, waiting or reserved, and the count of updates, which
// leaves no trace of the queue. Calls that are waiting for an item go on waiting.
func (q *Queue) Delete(ctx context.Context) error {
	return q.wrap(q.state().Engine.Delete(ctx, q.state().Name))
}

// Len returns the number of items, which includes those that are reserved.
func (q *Queue) Len(ctx context.Context) (int, error) {
	info, err := q.Info(ctx)
	return info.Len, err
}

// Info describes the queue.
func (q *Queue) Info(ctx context.Context) (Info, error) {
	info, err := q.state().Engine.Info(ctx, q.state().Name)
	return Info(info), q.wrap(err)
}

// Stats is Info with the number of pools. It reads every item, so its time grows with
// the queue.
func (q *Queue) Stats(ctx context.Context) (Stats, error) {
	stats, err := q.state().Engine.Stats(ctx, q.state().Name)
	return Stats{Info: Info(stats.Info), Items: stats.Info.Len - stats.Info.Reserved, Pools: stats.Pools}, q.wrap(err)
}
