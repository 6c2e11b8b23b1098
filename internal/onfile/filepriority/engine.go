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
	s.Register(store.System{Sweep: e.sweep, Check: check, Reset: func() { e.state.cache = cache{} }})
	return e
}

// An access says what a call does to a queue.
type access uint8

const (
	reads access = iota
	writes
	adds  // writes, and fails on a full disk
	takes // writes, and has a result that a failed sync must not lose
	waits // takes, and waits rather than return ErrEmpty
)

func taking(wait bool) access {
	if wait {
		return waits
	}
	return takes
}

// errNoRoom means that the transaction must be admitted by the store, and then runs again.
var errNoRoom = errors.New("the call needs room on the disk")

// transact tidies the queue and then runs fn on it. The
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
		if _, refusal = s.tidy(); refusal == nil {
			if s.changed || tx.Written() > 0 { // a restart of fn must not undo that
				refusal = errUnfinished
			} else {
				refusal = fn(s)
			}
		}
		if errors.Is(refusal, store.ErrCorrupt) {
			return refusal
		}
		switch s.commit(); {
		case refusal == nil:
		case errors.Is(refusal, errUnfinished):
			return tx.Continue()
		case errors.Is(refusal, errNoRoom):
			return tx.Admit(0)
		case how == waits && errors.Is(refusal, priority.ErrEmpty):
			return s.wait()
		}
		return nil
	}
	var err error
	switch how {
	case reads:
		err = e.store.View(ctx, run)
	case adds:
		err = e.store.Add(ctx, len(name), run)
	default:
		err = e.store.Update(ctx, run)
	}
	if err != nil && (how != takes && how != waits || !store.Committed(err)) {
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
	return result(ctx, e, name, adds, func(s *state) (uint32, error) { return s.update(id, amount, s.tx.NextID(1)) })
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
		if s.items > 0 && !s.tx.MayHold(s.reserved()) && s.tx.Admit(0) != nil {
			return entry{}, errNoRoom
		}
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
			return s.place(entry{id: id}, s.tx.DiskFull())
		}
	})
}

// Delete implements [engine.PriorityQueues].
func (e *Engine) Delete(ctx context.Context, name string) error {
	if err := e.limits.CheckName(name); err != nil {
		return err
	}
	unfinished := false
	err := e.store.Update(ctx, func(tx *store.Tx) error {
		s := &e.state
		if err := s.load(tx, name); err != nil || s.id == 0 {
			return err
		}
		unfinished = s.drop() != nil
		s.commit()
		return nil
	})
	if err == nil && unfinished {
		_ = e.transact(ctx, name, writes, func(*state) error { return nil }) // or else a sweep or the next call does it
	}
	return err
}

// Info implements [engine.PriorityQueues].
func (e *Engine) Info(ctx context.Context, name string) (engine.PriorityInfo, error) {
	return result(ctx, e, name, reads, func(s *state) (engine.PriorityInfo, error) { return s.info(), nil })
}

// Stats implements [engine.PriorityQueues].
func (e *Engine) Stats(ctx context.Context, name string) (engine.PriorityStats, error) {
	var c census
	info, err := result(ctx, e, name, reads, func(s *state) (engine.PriorityInfo, error) { return s.info(), s.count(&c) })
	if err != nil {
		return engine.PriorityStats{}, err
	}
	priorities := slices.Concat(c...)
	slices.Sort(priorities)
	return engine.PriorityStats{Info: info, Pools: len(slices.Compact(priorities))}, nil
}

// List implements [engine.PriorityQueues].
func (e *Engine) List(ctx context.Context) ([]engine.PriorityInfo, error) {
	infos := []engine.PriorityInfo{}
	var walk store.Walk
	err := e.store.View(ctx, func(tx *store.Tx) error {
		return walk.Rows(tx, queuesBucket, nil, func(row store.Row) error {
			s := &e.state
			if err := s.load(tx, nameOf(row.Key)); err != nil {
				return err
			}
			dead, err := s.tidy() // damage is left for check to report
			if s.commit(); errors.Is(err, errUnfinished) || dead > 0 || tx.Written() > 0 {
				return tx.Continue()
			}
			if s.id != 0 {
				infos = append(infos, s.info())
			}
			return nil
		})
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(infos, func(a, b engine.PriorityInfo) int { return cmp.Compare(a.Name, b.Name) })
	return infos, nil
}

// sweep tidies the queues that have reservations, and returns the number of dead holders. It
// leaves a damaged queue for check to report.
func (e *Engine) sweep(ctx context.Context) (found int, err error) {
	var from []byte
	err = e.store.View(ctx, func(tx *store.Tx) error {
		s := &e.state
		for key := firstHold(tx, from); key != nil; key = firstHold(tx, from) {
			// Past every item of this queue, or past the key if that is malformed.
			after := append(slices.Clone(key[:max(len(key)-4, 0)]), 0xff, 0xff, 0xff, 0xff, 0)
			if s.load(tx, nameOf(key)) == nil {
				dead, err := s.tidy()
				found += dead
				if s.commit(); errors.Is(err, errUnfinished) {
					return tx.Continue()
				}
			}
			if from = after; tx.OverBudget() {
				return tx.Continue()
			}
		}
		return nil
	})
	return found, err
}

func firstHold(tx *store.Tx, from []byte) []byte {
	for key := range tx.ScanFrom(reservedBucket, nil, from) {
		return key
	}
	return nil
}
