// Package filepriority implements priority queues on a database file.
package filepriority

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/priority"
)

// An Engine is the [engine.PriorityQueues] on a database file.
type Engine struct {
	store  *store.Store
	limits store.Limits
	state  state // used only inside transactions, so the write lock guards it
}

// New registers the system with a store, and returns its engine.
func New(s *store.Store) *Engine {
	e := &Engine{store: s, limits: s.Limits()}
	s.Register(store.System{Sweep: s.SweepWhole(e.sweep), Check: check})
	return e
}

// An access says what a call does to a queue.
type access uint8

const (
	reads access = iota
	writes
	waits // writes, and waits rather than return ErrEmpty
)

func taking(wait bool) access {
	if wait {
		return waits
	}
	return writes
}

// transact releases the reservations of dead holders and then runs fn on the queue. The
// transaction commits even if fn returns an error other than ErrCorrupt, so fn must check
// before it writes.
func (e *Engine) transact(ctx context.Context, name string, how access, fn func(*state) error) error {
	if err := e.limits.CheckName(name); err != nil {
		return err
	}
	var refusal error
	run := func(tx *store.Tx) error {
		s := &e.state
		if err := s.load(tx, name); err != nil {
			return err
		}
		if _, err := s.releaseDead(); err != nil {
			return err
		}
		if refusal = fn(s); errors.Is(refusal, store.ErrCorrupt) {
			return refusal
		}
		if s.commit(); how == waits && errors.Is(refusal, priority.ErrEmpty) {
			return s.wait()
		}
		return nil
	}
	var err error
	if how == reads {
		err = e.store.View(ctx, run)
	} else {
		err = e.store.Update(ctx, run)
	}
	if err != nil {
		return err
	}
	return refusal
}

// result is transact for a call that returns a value.
func result[T any](ctx context.Context, e *Engine, name string, how access, fn func(*state) (T, error)) (T, error) {
	var value, zero T
	err := e.transact(ctx, name, how, func(s *state) (err error) {
		value, err = fn(s)
		return err
	})
	if err != nil {
		return zero, err
	}
	return value, nil
}

// Update implements [engine.PriorityQueues].
func (e *Engine) Update(ctx context.Context, name string, id, amount uint32) (uint32, error) {
	return result(ctx, e, name, writes, func(s *state) (uint32, error) { return s.update(id, amount, s.tx.NextID(1)) })
}

// Next implements [engine.PriorityQueues].
func (e *Engine) Next(ctx context.Context, name string, wait bool) (engine.PriorityItem, error) {
	next, err := result(ctx, e, name, taking(wait), (*state).take)
	return next.item(), err
}

// Reserve implements [engine.PriorityQueues].
func (e *Engine) Reserve(ctx context.Context, name string, wait bool) (engine.PriorityItem, uint64, error) {
	var token uint64
	next, err := result(ctx, e, name, taking(wait), func(s *state) (entry, error) {
		token = s.tx.NextID(1)
		next, err := s.take()
		if err == nil {
			s.reserve(next, token)
		}
		return next, err
	})
	return next.item(), token, err
}

// Settle implements [engine.PriorityQueues].
func (e *Engine) Settle(ctx context.Context, name string, id uint32, token uint64, confirm bool) error {
	return e.transact(ctx, name, writes, func(s *state) error {
		switch h, _, err := s.find(id); {
		case err != nil:
			return err
		case h.token != token:
			return priority.ErrNotHeld
		case confirm:
			return s.endHold(h.owner, entry{id, h.confirmed})
		default:
			return s.endHold(h.owner, entry{id, h.released})
		}
	})
}

// Peek implements [engine.PriorityQueues].
func (e *Engine) Peek(ctx context.Context, name string) (engine.PriorityItem, error) {
	next, err := result(ctx, e, name, reads, (*state).best)
	return next.item(), err
}

// Score implements [engine.PriorityQueues].
func (e *Engine) Score(ctx context.Context, name string, id uint32) (uint32, error) {
	return result(ctx, e, name, reads, func(s *state) (uint32, error) {
		_, r, err := s.find(id)
		if err == nil && r.none() {
			err = priority.ErrNotFound
		}
		return r.priority, err
	})
}

// Remove implements [engine.PriorityQueues].
func (e *Engine) Remove(ctx context.Context, name string, id uint32) error {
	return e.transact(ctx, name, writes, func(s *state) error {
		switch h, r, err := s.find(id); {
		case err != nil:
			return err
		case r.none():
			return priority.ErrNotFound
		case h.owner != 0:
			return s.endHold(h.owner, entry{id: id})
		default:
			return s.place(entry{id: id})
		}
	})
}

// Delete implements [engine.PriorityQueues].
func (e *Engine) Delete(ctx context.Context, name string) error {
	return e.transact(ctx, name, writes, func(s *state) error {
		if s.id != 0 {
			s.drop()
		}
		return nil
	})
}

// Info implements [engine.PriorityQueues].
func (e *Engine) Info(ctx context.Context, name string) (engine.PriorityInfo, error) {
	return result(ctx, e, name, reads, func(s *state) (engine.PriorityInfo, error) { return s.info(), nil })
}

// Stats implements [engine.PriorityQueues].
func (e *Engine) Stats(ctx context.Context, name string) (engine.PriorityStats, error) {
	var priorities []uint32
	info, err := result(ctx, e, name, reads, func(s *state) (_ engine.PriorityInfo, err error) {
		priorities, err = s.priorities()
		return s.info(), err
	})
	if err != nil {
		return engine.PriorityStats{}, err
	}
	slices.Sort(priorities)
	return engine.PriorityStats{Info: info, Pools: len(slices.Compact(priorities))}, nil
}

// List implements [engine.PriorityQueues].
func (e *Engine) List(ctx context.Context) ([]engine.PriorityInfo, error) {
	infos := []engine.PriorityInfo{}
	err := e.store.View(ctx, func(tx *store.Tx) error {
		e.sweep(tx)
		for key := range tx.Scan(queuesBucket, nil) {
			if err := e.state.load(tx, nameOf(key)); err != nil {
				return err
			}
			infos = append(infos, e.state.info())
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(infos, func(a, b engine.PriorityInfo) int { return cmp.Compare(a.Name, b.Name) })
	return infos, nil
}

// sweep releases the reservations of dead holders. It visits only the queues that have
// reservations, and leaves a damaged queue for check to report.
func (e *Engine) sweep(tx *store.Tx) (found int) {
	s := &e.state
	for key := firstHold(tx, nil); key != nil; {
		// Past every item of this queue, or past the key if that is malformed.
		after := append(slices.Clone(key[:max(len(key)-4, 0)]), 0xff, 0xff, 0xff, 0xff, 0)
		if s.load(tx, nameOf(key)) == nil {
			dead, _ := s.releaseDead()
			found += dead
			s.commit()
		}
		key = firstHold(tx, after)
	}
	return found
}

func firstHold(tx *store.Tx, from []byte) []byte {
	for key := range tx.ScanFrom(reservedBucket, nil, from) {
		return key
	}
	return nil
}
