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

const (
	// maxSizeHint is the most room in the journal that a Put reserves in advance, since the
	// queue's bound may admit only a small part of the batch at a time.
	maxSizeHint = 256 << 10
)

// An Engine is the [engine.Queues] on a database file.
type Engine struct {
	store  *store.Store
	limits store.Limits
	state  state // used only inside transactions, so the write lock guards it
}

// New registers the system with a store, and returns its engine.
func New(s *store.Store) *Engine {
	s.Register(store.System{Check: check})
	return &Engine{store: s, limits: s.Limits()}
}

// update runs fn on a queue, in a transaction that writes about size bytes.
func (e *Engine) update(ctx context.Context, ref *engine.QueueRef, size int, fn func(*state) error) error {
	if err := e.limits.CheckName(ref.Name); err != nil {
		return err
	}
	return e.store.Add(ctx, size, func(tx *store.Tx) error {
		if err := e.state.load(tx, ref); err != nil {
			return err
		}
		if err := fn(&e.state); err != nil {
			return err
		}
		e.state.save()
		return nil
	})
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
		r := record{id: tx.NextID(1), bound: uint64(bound)}
		tx.Put(queuesBucket, key, r.append(nil))
		return nil
	})
}

// Put implements [engine.Queues].
func (e *Engine) Put(ctx context.Context, ref *engine.QueueRef, items [][]byte, wait bool) (int, error) {
	size, err := e.limits.CheckItems(items)
	if err != nil {
		return 0, err
	}
	for done := 0; ; {
		rest, n := items[done:], 0
		err := e.update(ctx, ref, min(size, maxSizeHint), func(s *state) error {
			switch n = s.room(len(rest)); {
			case s.closed():
				return queue.ErrClosed
			case len(rest) == 0:
				return nil
			case n == 0 && wait:
				return s.tx.Wait(store.Wait{Event: s.roomEvent()})
			case n == 0:
				return queue.ErrFull
			}
			for _, item := range rest[:n] {
				s.list.Append(item)
			}
			s.setClient(&s.producer, store.ClientName())
			s.tx.Notify(s.itemsEvent())
			return nil
		})
		if err != nil {
			return done, err
		}
		if done += n; done == len(items) {
			return done, nil
		}
		if !wait {
			return done, queue.ErrFull
		}
	}
}

// Get implements [engine.Queues].
func (e *Engine) Get(ctx context.Context, ref *engine.QueueRef, most int, wait bool) ([][]byte, error) {
	b, err := e.take(ctx, ref, most, wait, false)
	return b.items, err
}

// Reserve implements [engine.Queues].
func (e *Engine) Reserve(ctx context.Context, ref *engine.QueueRef, most int, wait bool) ([][]byte, uint64, error) {
	b, err := e.take(ctx, ref, most, wait, true)
	return b.items, b.token, err
}

func (e *Engine) take(ctx context.Context, ref *engine.QueueRef, most int, wait, reserve bool) (b batch, err error) {
	err = e.update(ctx, ref, 0, func(s *state) error {
		if b = (batch{most: most}); reserve {
			b.token = s.tx.NextID(1)
		}
		if err := s.takeReleased(&b); err != nil {
			return err
		}
		switch s.take(&b); {
		case len(b.items) > 0:
			if s.setClient(&s.consumer, store.ClientName()); !reserve {
				s.madeRoom()
			}
			return nil
		case s.closed() && len(s.runs) == 0:
			return queue.ErrClosed
		case wait:
			// An item can be reserved later only after a put or a release, and either ends this
			// wait. So the list of holders cannot go stale.
			return s.tx.Wait(store.Wait{Event: s.itemsEvent(), Owners: s.holders()})
		}
		return queue.ErrEmpty
	})
	if err != nil {
		return batch{}, err
	}
	return b, nil
}

// Settle implements [engine.Queues].
func (e *Engine) Settle(ctx context.Context, ref *engine.QueueRef, token uint64, n int) error {
	return e.update(ctx, ref, 0, func(s *state) error {
		if err := s.settle(token, n); err != nil {
			return err
		}
		s.wakeAll()
		return nil
	})
}

// Close implements [engine.Queues].
func (e *Engine) Close(ctx context.Context, ref *engine.QueueRef) error {
	return e.update(ctx, ref, 0, func(s *state) error {
		if s.closed() {
			return queue.ErrClosed
		}
		s.flags, s.producer, s.changed = s.flags|closedFlag, store.ClientName(), true
		s.wakeAll()
		return nil
	})
}

// Delete implements [engine.Queues].
func (e *Engine) Delete(ctx context.Context, ref *engine.QueueRef) error {
	return e.update(ctx, ref, 0, func(s *state) error {
		for key := range s.tx.Scan(reservedBucket, idKey(s.id)) {
			s.tx.Delete(reservedBucket, key)
		}
		s.list.Drop()
		s.tx.Delete(queuesBucket, s.key)
		s.wakeAll()
		return nil
	})
}

// Info implements [engine.Queues].
func (e *Engine) Info(ctx context.Context, ref *engine.QueueRef) (info engine.QueueInfo, err error) {
	if err := e.limits.CheckName(ref.Name); err != nil {
		return engine.QueueInfo{}, err
	}
	err = e.store.View(ctx, func(tx *store.Tx) error {
		if err := e.state.load(tx, ref); err != nil {
			return err
		}
		info = e.state.info()
		return nil
	})
	return info, err
}

// List implements [engine.Queues].
func (e *Engine) List(ctx context.Context) ([]engine.QueueInfo, error) {
	infos := []engine.QueueInfo{}
	err := e.store.View(ctx, func(tx *store.Tx) error {
		for key := range tx.Scan(queuesBucket, nil) {
			if err := e.state.load(tx, &engine.QueueRef{Name: nameOf(key)}); err != nil {
				return err
			}
			infos = append(infos, e.state.info())
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(infos, func(a, b engine.QueueInfo) int { return cmp.Compare(a.Name, b.Name) })
	return infos, nil
}
