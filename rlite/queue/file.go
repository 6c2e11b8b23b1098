package queue

import (
	"cmp"
	"context"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

const (
	// roomAsked is the most room in the journal that a batch asks for in advance.
	// The bound may let in only a little of it at a time.
	roomAsked = 256 << 10
)

// fileEngine is the engine on a database file.
type fileEngine struct {
	store  *store.Store
	limits store.Limits
	state  state // used only inside transactions, which take turns
}

func newFileEngine(s *store.Store) anyEngine {
	s.Register(store.System{Check: check})
	return &fileEngine{store: s, limits: s.Limits()}
}

// update runs fn on a queue, in a transaction that writes about size bytes.
func (e *fileEngine) update(ctx context.Context, ref *engine.QueueRef, size int, fn func(*state) error) error {
	if err := e.limits.CheckName(ref.Name); err != nil {
		return err
	}
	return e.store.UpdateSized(ctx, size, func(tx *store.Tx) error {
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

func (e *fileEngine) Create(ctx context.Context, name string, bound int) error {
	if err := e.limits.CheckName(name); err != nil {
		return err
	}
	key := store.AppendField(nil, name)
	return e.store.Update(ctx, func(tx *store.Tx) error {
		if tx.Get(queuesBucket, key) != nil {
			return ErrExists
		}
		r := record{id: tx.NextID(1), bound: uint64(bound)}
		tx.Put(queuesBucket, key, r.append(nil))
		return nil
	})
}

func (e *fileEngine) Put(ctx context.Context, ref *engine.QueueRef, items [][]byte, wait bool) (int, error) {
	size, err := e.limits.CheckItems(items)
	if err != nil {
		return 0, err
	}
	for done := 0; ; {
		rest, n := items[done:], 0
		err := e.update(ctx, ref, min(size, roomAsked), func(s *state) error {
			switch n = s.room(len(rest)); {
			case s.closed():
				return ErrClosed
			case len(rest) == 0:
				return nil
			case n == 0 && wait:
				return s.tx.Wait(store.Wait{Event: s.roomEvent()})
			case n == 0:
				return ErrFull
			}
			for _, item := range rest[:n] {
				s.list.Append(item)
			}
			s.sign(&s.producer, store.ClientName())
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
			return done, ErrFull
		}
	}
}

func (e *fileEngine) Get(ctx context.Context, ref *engine.QueueRef, most int, wait bool) ([][]byte, error) {
	b, err := e.take(ctx, ref, most, wait, false)
	return b.items, err
}

func (e *fileEngine) Reserve(ctx context.Context, ref *engine.QueueRef, most int, wait bool) ([][]byte, uint64, error) {
	b, err := e.take(ctx, ref, most, wait, true)
	return b.items, b.token, err
}

func (e *fileEngine) take(ctx context.Context, ref *engine.QueueRef, most int, wait, reserve bool) (b batch, err error) {
	err = e.update(ctx, ref, 0, func(s *state) error {
		if b = (batch{most: most}); reserve {
			b.token = s.tx.NextID(1)
		}
		if err := s.retake(&b); err != nil {
			return err
		}
		switch s.take(&b); {
		case len(b.items) > 0:
			if s.sign(&s.consumer, store.ClientName()); !reserve {
				s.madeRoom()
			}
			return nil
		case s.closed() && len(s.aside) == 0:
			return ErrClosed
		case wait:
			// Whatever is reserved after this was put or released after it too, which
			// ends the wait; so no holder is missed.
			return s.tx.Wait(store.Wait{Event: s.itemsEvent(), Owners: s.holders()})
		}
		return ErrEmpty
	})
	if err != nil {
		return batch{}, err
	}
	return b, nil
}

func (e *fileEngine) Settle(ctx context.Context, ref *engine.QueueRef, token uint64, n int) error {
	return e.update(ctx, ref, 0, func(s *state) error {
		if err := s.settle(token, n); err != nil {
			return err
		}
		s.wakeAll()
		return nil
	})
}

func (e *fileEngine) Close(ctx context.Context, ref *engine.QueueRef) error {
	return e.update(ctx, ref, 0, func(s *state) error {
		if s.closed() {
			return ErrClosed
		}
		s.flags, s.producer, s.changed = s.flags|closedFlag, store.ClientName(), true
		s.wakeAll()
		return nil
	})
}

func (e *fileEngine) Delete(ctx context.Context, ref *engine.QueueRef) error {
	return e.update(ctx, ref, 0, func(s *state) error {
		for key := range s.tx.Scan(asideBucket, idKey(s.id)) {
			s.tx.Delete(asideBucket, key)
		}
		s.list.Drop()
		s.tx.Delete(queuesBucket, s.key)
		s.wakeAll()
		return nil
	})
}

func (e *fileEngine) Info(ctx context.Context, ref *engine.QueueRef) (info Info, err error) {
	if err := e.limits.CheckName(ref.Name); err != nil {
		return Info{}, err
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

func (e *fileEngine) List(ctx context.Context) ([]Info, error) {
	infos := []Info{}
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
	slices.SortFunc(infos, func(a, b Info) int { return cmp.Compare(a.Name, b.Name) })
	return infos, nil
}
