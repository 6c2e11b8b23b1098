package queue

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
)

// A Queue is a handle on the queue of one name. It holds no resources, and is safe
// for concurrent use.
//
// Each call acts on the queue that has the name when the call starts, and stays
// with it: if that queue is deleted, the call fails with [ErrDeleted] even though
// another has been created since. Without a queue, calls fail with [ErrNotFound].
type Queue engine.Handle[engine.Queue]

func (q *Queue) state() *engine.Queue { return (*engine.Handle[engine.Queue])(q).Value() }

// Info describes a queue at one moment.
type Info struct {
	Name     string `json:"name"`
	Bound    int    `json:"bound"`    // 0 for none
	Len      int    `json:"length"`   // items put and not yet consumed
	Reserved int    `json:"reserved"` // those of them that a consumer holds
	Closed   bool   `json:"closed"`

	ProducedMessages uint64 `json:"produced_messages"`
	ProducedBytes    uint64 `json:"produced_bytes"`
	ConsumedMessages uint64 `json:"consumed_messages"`
	ConsumedBytes    uint64 `json:"consumed_bytes"`

	// Producer last put an item or closed the queue, and Consumer last took or
	// reserved one. Each reads "program[pid]@host", or is empty if nobody has.
	Producer string `json:"producer"`
	Consumer string `json:"consumer"`
}

// Name returns the queue's name.
func (q *Queue) Name() string { return q.state().Ref.Name }

func (q *Queue) wrap(err error) error { return wrap(q.state().Ref.Name, err) }

func wrap(name string, err error) error { return engine.WrapError("queue", name, err) }

// target returns a reference for one call to fill in.
func (q *Queue) target() *engine.QueueRef { return new(q.state().Ref) }

// Create makes the queue, to hold at most bound items, or any number if bound is
// 0. It returns [ErrExists] if there is one already.
func (q *Queue) Create(ctx context.Context, bound int) error {
	if bound < 0 {
		return q.wrap(fmt.Errorf("the bound is %d, and must be positive, or 0 for none", bound))
	}
	return q.wrap(q.state().Engine.Create(ctx, q.state().Ref.Name, bound))
}

// Pin returns a handle on the queue that has the name now. Once that is deleted,
// the handle's calls fail with [ErrDeleted], so that a loop of them never carries
// on in a new queue of the same name.
func (q *Queue) Pin(ctx context.Context) (*Queue, error) {
	ref := q.target()
	if _, err := q.state().Engine.Info(ctx, ref); err != nil {
		return nil, q.wrap(err)
	}
	return (*Queue)(engine.NewHandle(engine.Queue{Engine: q.state().Engine, Ref: *ref})), nil
}

// Put adds an item at the back, and waits while the queue is full. It returns
// [ErrClosed] if the queue is closed first. It does not keep item.
func (q *Queue) Put(ctx context.Context, item []byte) error {
	_, err := q.PutBatch(ctx, [][]byte{item})
	return err
}

// TryPut is Put, but returns [ErrFull] rather than wait.
func (q *Queue) TryPut(ctx context.Context, item []byte) error {
	_, err := q.TryPutBatch(ctx, [][]byte{item})
	return err
}

// PutBatch puts the items in order, and returns how many went in: all, unless it
// fails. Those that fit go in at once and together, and the others as room
// appears, so a batch may be longer than the bound. If an item is too large, none
// goes in.
func (q *Queue) PutBatch(ctx context.Context, items [][]byte) (int, error) {
	n, err := q.state().Engine.Put(ctx, q.target(), items, true)
	return n, q.wrap(err)
}

// TryPutBatch puts as many of the items as fit, and returns that number, with
// [ErrFull] if some were left.
func (q *Queue) TryPutBatch(ctx context.Context, items [][]byte) (int, error) {
	n, err := q.state().Engine.Put(ctx, q.target(), items, false)
	return n, q.wrap(err)
}

// Get removes the item at the front, and waits while there is none. It returns
// [ErrClosed] once the queue is closed and empty. The caller owns the item.
func (q *Queue) Get(ctx context.Context) ([]byte, error) {
	return only(q.get(ctx, q.target(), 1, true))
}

// TryGet is Get, but returns [ErrEmpty] rather than wait.
func (q *Queue) TryGet(ctx context.Context) ([]byte, error) {
	return only(q.get(ctx, q.target(), 1, false))
}

func only(items [][]byte, err error) ([]byte, error) {
	if err != nil {
		return nil, err
	}
	return items[0], nil
}

// GetBatch waits for one item, as Get does, and takes up to most of those that are
// there. It may stop short once they add up to 1 MiB, or on Redis at 10,000. On
// a file, a large batch also ends where another consumer cuts in.
func (q *Queue) GetBatch(ctx context.Context, most int) ([][]byte, error) {
	return q.get(ctx, q.target(), most, true)
}

// TryGetBatch is GetBatch, but returns [ErrEmpty] rather than wait.
func (q *Queue) TryGetBatch(ctx context.Context, most int) ([][]byte, error) {
	return q.get(ctx, q.target(), most, false)
}

func (q *Queue) get(ctx context.Context, ref *engine.QueueRef, most int, wait bool) ([][]byte, error) {
	if err := checkMost(most); err != nil {
		return nil, q.wrap(err)
	}
	items, err := q.state().Engine.Get(ctx, ref, most, wait)
	return items, q.wrap(err)
}

func checkMost(most int) error { return option.AtLeast("the size of a batch", most, 1) }

// MaxPeek is the most items that [Queue.PeekBatch] can be asked for.
const MaxPeek = 1000

// Peek returns the item that TryGet would, or the same error, and leaves the item in the queue.
func (q *Queue) Peek(ctx context.Context) ([]byte, error) { return only(q.PeekBatch(ctx, 1)) }

// PeekBatch is Peek for up to most items, in order. Reserved items are left out.
func (q *Queue) PeekBatch(ctx context.Context, most int) ([][]byte, error) {
	if err := option.Within("the size of a batch", most, 1, MaxPeek); err != nil {
		return nil, q.wrap(err)
	}
	items, err := q.state().Engine.Peek(ctx, q.target(), most)
	return items, q.wrap(err)
}

// Items yields what Get returns, until the queue is closed and empty. Any other
// error is yielded and ends the loop. It takes no item ahead of the loop, so
// leaving early loses none.
func (q *Queue) Items(ctx context.Context) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		for ref := q.target(); ; {
			item, err := only(q.get(ctx, ref, 1, true))
			if errors.Is(err, ErrClosed) || !yield(item, err) || err != nil {
				return
			}
		}
	}
}

// Close ends the queue's input for everyone: each Put, waiting or later, fails
// with [ErrClosed], as does each Get once the items are gone. Close never waits
// for either, except on Redis for another pressure client's Put. A second Close
// returns ErrClosed too.
func (q *Queue) Close(ctx context.Context) error {
	return q.wrap(q.state().Engine.Close(ctx, q.target()))
}

// WaitClosed waits until the queue is closed, and takes nothing from it. It may still hold items
// then. If the queue is deleted first, the error is [ErrDeleted].
func (q *Queue) WaitClosed(ctx context.Context) error {
	return q.wrap(q.state().Engine.WaitClosed(ctx, q.target()))
}

// Delete removes the queue with its items and counters. Every call that waits on
// it fails with [ErrDeleted].
func (q *Queue) Delete(ctx context.Context) error {
	return q.wrap(q.state().Engine.Delete(ctx, q.target()))
}

// Len returns the number of items, which includes those that are reserved.
func (q *Queue) Len(ctx context.Context) (int, error) {
	info, err := q.Info(ctx)
	return info.Len, err
}

// Info describes the queue.
func (q *Queue) Info(ctx context.Context) (Info, error) {
	info, err := q.state().Engine.Info(ctx, q.target())
	return Info(info), q.wrap(err)
}
