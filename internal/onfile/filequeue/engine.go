// Package filequeue implements bounded queues on a database file.
package filequeue

import (
	"cmp"
	"context"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// An Engine is the [engine.Queues] on a database file.
type Engine struct {
	store  *store.Store
	limits store.Limits
	state  state // used only inside transactions, so the write lock guards it
}

// New registers the system with a store, and returns its engine.
func New(s *store.Store) *Engine {
	e := &Engine{store: s, limits: s.Limits()}
	s.Register(store.System{Sweep: e.sweep, Check: check, Reset: func() { e.state.kept = false }})
	return e
}

// update runs fn on a queue, in a transaction.
func (e *Engine) update(ctx context.Context, ref *engine.QueueRef, fn func(*state) error) error {
	if err := e.limits.CheckName(ref.Name); err != nil {
		return err
	}
	return e.store.Update(ctx, func(tx *store.Tx) error { return e.run(tx, ref, fn) })
}

// view is update for a call that only reads.
func (e *Engine) view(ctx context.Context, ref *engine.QueueRef, fn func(*state) error) error {
	if err := e.limits.CheckName(ref.Name); err != nil {
		return err
	}
	return e.store.View(ctx, func(tx *store.Tx) error { return e.run(tx, ref, fn) })
}

// run loads a queue, runs fn on it and saves it. While the queue is not tidy, it does a slice
// of that work instead, and has the transaction run again.
func (e *Engine) run(tx *store.Tx, ref *engine.QueueRef, fn func(*state) error) error {
	s := &e.state
	if err := s.load(tx, ref); err != nil {
		return err
	}
	worked, err := s.tidy()
	if err == nil && !worked {
		err = fn(s)
	}
	if err != nil {
		return err
	}
	if s.save(); worked {
		return tx.Continue()
	}
	return nil
}

// Create implements [engine.Queues].
func (e *Engine) Create(ctx context.Context, name string, bound int) error {
	if err := e.limits.CheckName(name); err != nil {
		return err
	}
	key := store.AppendField(nil, name)
	return e.store.Update(ctx, func(tx *store.Tx) error {
		if tx.Get(queuesBucket, key) != nil {
			return queue.ErrExists
		}
		if err := tx.Admit(len(key)); err != nil {
			return err
		}
		id := tx.NextID(1)
		r := record{id: id, bound: uint64(bound), front: part{list: id}, back: part{list: id}}
		tx.Put(queuesBucket, key, r.append(nil))
		return nil
	})
}

// Settle implements [engine.Queues].
func (e *Engine) Settle(ctx context.Context, ref *engine.QueueRef, token uint64, n int) error {
	unfinished := false
	err := e.update(ctx, ref, func(s *state) error {
		err := s.settle(token, n)
		unfinished = s.settling.token != 0
		return err
	})
	if err == nil && unfinished {
		_ = e.update(ctx, ref, func(*state) error { return nil }) // or else the next call on the queue does it
	}
	return err
}

// Close implements [engine.Queues].
func (e *Engine) Close(ctx context.Context, ref *engine.QueueRef) error {
	return e.update(ctx, ref, func(s *state) error {
		if s.closed() {
			return queue.ErrClosed
		}
		s.flags, s.producer, s.changed = s.flags|closedFlag, store.ClientName(), true
		s.wakeAll()
		s.tx.Notify(s.endEvent())
		return nil
	})
}

// Delete implements [engine.Queues].
func (e *Engine) Delete(ctx context.Context, ref *engine.QueueRef) error {
	if err := e.limits.CheckName(ref.Name); err != nil {
		return err
	}
	hasParts := false
	err := e.store.Update(ctx, func(tx *store.Tx) error {
		s := &e.state
		if err := s.load(tx, ref); err != nil {
			return err
		}
		if s.reservedCount() > 0 {
			tx.Discard(asideBucket, idKey(s.id))
			tx.Discard(runsBucket, idKey(s.id))
		}
		if hasParts = s.front != s.back; hasParts {
			markLoose(tx, s.id, 0)
		}
		s.list.Drop()
		tx.Delete(queuesBucket, s.key)
		s.wakeAll()
		s.tx.Notify(s.endEvent())
		return nil
	})
	if id := ref.ID; err == nil && hasParts {
		_ = e.store.CleanUp(ctx, func(tx *store.Tx) error { return dropLoose(tx, id) }) // it goes on trying by itself
	}
	return err
}

// Info implements [engine.Queues].
func (e *Engine) Info(ctx context.Context, ref *engine.QueueRef) (info engine.QueueInfo, err error) {
	err = e.view(ctx, ref, func(s *state) error {
		info = s.info()
		return nil
	})
	return info, err
}

// List implements [engine.Queues].
func (e *Engine) List(ctx context.Context) ([]engine.QueueInfo, error) {
	infos := []engine.QueueInfo{}
	var walk store.Walk
	err := e.store.View(ctx, func(tx *store.Tx) error {
		return walk.Rows(tx, queuesBucket, nil, func(row store.Row) error {
			return e.run(tx, &engine.QueueRef{Name: nameOf(row.Key)}, func(s *state) error {
				infos = append(infos, s.info())
				return nil
			})
		})
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(infos, func(a, b engine.QueueInfo) int { return cmp.Compare(a.Name, b.Name) })
	return infos, nil
}
