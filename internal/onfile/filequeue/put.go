package filequeue

import (
	"context"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// The most that one transaction puts. More is staged: see [part].
const maxDirectItems, maxDirectBytes = 10_000, 2 << 20

// itemOverhead is about what the journal adds to an item.
const itemOverhead = 16

// Put implements [engine.Queues].
func (e *Engine) Put(ctx context.Context, ref *engine.QueueRef, items [][]byte, wait bool) (done int, err error) {
	if _, err := e.limits.CheckItems(items); err != nil {
		return 0, err
	}
	var pin *store.Pin
	if len(items) == 1 {
		if pin, err = e.store.Stage(ctx, items[0]); err != nil {
			return 0, err
		}
		defer pin.Release()
	}
	for {
		rest, n, direct := items[done:], 0, true
		err := e.update(ctx, ref, func(s *state) (err error) {
			switch n = s.room(len(rest)); {
			case s.closed():
				return queue.ErrClosed
			case len(rest) == 0:
				return nil
			case n == 0 && wait:
				return s.tx.Wait(store.Wait{Event: s.roomEvent})
			case n == 0:
				return queue.ErrFull
			}
			direct, err = s.putDirectly(rest[:n], pin)
			return err
		})
		if !direct {
			if err = store.Unfinished(err); err == nil {
				n, err = e.putStaged(ctx, ref, rest[:n])
			}
		}
		if !store.Committed(err) {
			return done, err
		}
		if done += n; err != nil || done == len(items) {
			return done, err
		}
		if !wait && direct {
			return done, queue.ErrFull
		}
	}
}

// putDirectly appends items, unless they are too much for one transaction. pin is what
// Stage returned for the only item, or nil.
func (s *state) putDirectly(items [][]byte, pin *store.Pin) (ok bool, err error) {
	if len(items) > maxDirectItems {
		return false, nil
	}
	size := 0
	if pin == nil {
		size = totalSize(items)
	}
	if size > maxDirectBytes && len(items) > 1 || size > 2*maxDirectBytes {
		return false, nil
	}
	if err := s.tx.Admit(size + itemOverhead*len(items)); err != nil {
		return false, err
	}
	list := s.backList()
	for _, item := range items {
		appendItem(s.tx, list, item, pin)
	}
	s.announce()
	return true, nil
}

func totalSize(items [][]byte) (size int) {
	for _, item := range items {
		size += len(item)
	}
	return size
}

func appendItem(tx *store.Tx, list *store.List, item []byte, pin *store.Pin) {
	if store.NeedsBody(len(item), 1) {
		list.AppendWith(tx.Body(item, pin))
	} else {
		list.Append(item)
	}
}

func (s *state) announce() {
	s.setClient(&s.producer, store.ClientName())
	s.tx.Notify(s.itemsEvent)
}

// putStaged writes items to a list of their own, and then adds to the queue, in one step, as
// many of them as still fit. It returns that number.
func (e *Engine) putStaged(ctx context.Context, ref *engine.QueueRef, items [][]byte) (n int, err error) {
	var id uint64
	err = e.store.Add(ctx, 0, func(tx *store.Tx) error {
		id = tx.NextID(2) // the second is for a part that follows
		markLoose(tx, id, tx.Self())
		return nil
	})
	for rest := items; err == nil && len(rest) > 0; rest = rest[n:] {
		n, err = e.stageSome(ctx, id, rest)
	}
	if err = store.Unfinished(err); err == nil {
		err = e.update(ctx, ref, func(s *state) error {
			if s.closed() {
				return queue.ErrClosed
			}
			if n = s.room(len(items)); n > 0 {
				s.adopt(id, uint64(n))
			}
			return nil
		})
	}
	if id != 0 && (err != nil || n == 0) {
		_ = e.store.CleanUp(ctx, func(tx *store.Tx) error { return dropLoose(tx, id) }) // it goes on trying by itself
	}
	return n, err
}

// stageSome appends the first few of items to the list id, and returns how many.
func (e *Engine) stageSome(ctx context.Context, id uint64, items [][]byte) (n int, err error) {
	const sliceBytes = 128 << 10
	pin, err := e.store.Stage(ctx, items[0])
	if err != nil {
		return 0, err
	}
	defer pin.Release()
	size := itemOverhead
	if n = 1; pin == nil {
		for size += len(items[0]); n < len(items) && len(items[n]) <= store.MaxInline && size < sliceBytes; n++ {
			size += len(items[n]) + itemOverhead
		}
	}
	written := false
	return n, e.store.Add(ctx, size, func(tx *store.Tx) error {
		if written {
			return nil
		}
		list := tx.List(listName(id))
		for _, item := range items[:n] {
			appendItem(tx, list, item, pin)
		}
		failpoint.Hit("queue.staged")
		written = true
		return tx.Continue() // lets others go first
	})
}

// adopt makes the first n items of a staged list the queue's last part.
func (s *state) adopt(id, n uint64) {
	list := s.tx.List(listName(id))
	s.addPart(part{list: id, first: s.produced(), bytes: s.producedBytes()})
	if n < list.Len() { // a new part cuts off the others
		end := list.Search(list.Head(), func(at store.Position, _ []byte) bool { return at.Seq >= n })
		s.addPart(part{list: id + 1, first: s.back.first + n, bytes: s.back.bytes + end.Bytes()})
	}
	s.tx.Delete(looseBucket, idKey(id))
	s.announce()
}

// addPart makes p the last part. It replaces one that has never had an item.
func (s *state) addPart(p part) {
	s.tx.Put(partsBucket, itemKey(s.id, p.first), store.AppendUints(nil, p.list, p.bytes))
	s.back, s.changed = p, true
}

// markLoose has a sweep call dropLoose once owner is dead. Owner 0 always is.
func markLoose(tx *store.Tx, id uint64, owner store.Owner) {
	tx.Supervise()
	tx.Put(looseBucket, idKey(id), store.AppendUints(nil, uint64(owner)))
}

// dropLoose removes a staged list or the parts of a deleted queue, if id is marked as loose.
func dropLoose(tx *store.Tx, id uint64) error {
	if tx.Get(looseBucket, idKey(id)) == nil {
		return nil
	}
	for key, value := range tx.Scan(partsBucket, idKey(id)) {
		if p, err := parsePart(key, value); err == nil {
			tx.List(listName(p.list)).Drop()
		}
		if tx.Delete(partsBucket, key); tx.OverBudget() {
			return tx.Continue()
		}
	}
	tx.List(listName(id)).Drop()
	tx.Delete(looseBucket, idKey(id))
	return nil
}

// sweep removes the batches that dead producers were staging, and ends interrupted deletions.
func (e *Engine) sweep(ctx context.Context) (int, error) {
	var walk store.Walk
	return 0, e.store.View(ctx, func(tx *store.Tx) error {
		return walk.Rows(tx, looseBucket, nil, func(row store.Row) error {
			d := store.NewDecoder(row.Value)
			if owner := store.Owner(d.Uint()); len(row.Key) != 8 || owner != 0 && tx.Alive(owner) {
				return nil
			}
			return dropLoose(tx, be.Uint64(row.Key))
		})
	})
}
