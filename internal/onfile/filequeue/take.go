package filequeue

import (
	"context"
	"errors"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/queue"
)

const (
	// batchBytes ends a batch.
	batchBytes = 1 << 20
	// A transaction takes so many items, or writes so many bytes, before it may leave the
	// rest of a batch to the next.
	leastTaken, leastWritten = 1024, 32 << 10
)

// A batch is the items that one call takes, in one transaction or several.
type batch struct {
	most    int
	reserve bool
	token   uint64

	slices      [][][]byte // the items of the transactions that have committed
	items       [][]byte   // those of this transaction
	count, size int        // of both
	next        uint64     // the number after that of the last item
	head        uint64     // what state.taken was after the last transaction
	// large is the last item, if it is too large to read under the write lock. It is reserved
	// even by Get, so that it is not lost if it cannot be read.
	large store.Body
}

func (b *batch) wants() bool { return b.count < b.most && b.size < batchBytes }

func (b *batch) pauses(tx *store.Tx) bool {
	return (len(b.items) >= leastTaken || len(b.items) > 0 && tx.Written() > leastWritten) && tx.OverBudget()
}

// Get implements [engine.Queues].
func (e *Engine) Get(ctx context.Context, ref *engine.QueueRef, most int, wait bool) ([][]byte, error) {
	return e.take(ctx, ref, &batch{most: most}, wait)
}

// Reserve implements [engine.Queues].
func (e *Engine) Reserve(ctx context.Context, ref *engine.QueueRef, most int, wait bool) ([][]byte, uint64, error) {
	b := batch{most: most, reserve: true}
	items, err := e.take(ctx, ref, &b, wait)
	return items, b.token, err
}

func (e *Engine) take(ctx context.Context, ref *engine.QueueRef, b *batch, wait bool) ([][]byte, error) {
	err := e.update(ctx, ref, func(s *state) error { return s.fill(b, wait) })
	if !store.Committed(err) {
		if b.items, b.large = nil, (store.Body{}); len(b.slices) == 0 {
			return nil, err
		}
	}
	items := b.items
	if len(b.slices) > 0 { // these have been taken, whatever happened afterwards
		items = make([][]byte, 0, b.count)
		for _, slice := range append(b.slices, b.items) {
			items = append(items, slice...)
		}
	}
	if b.large.None() {
		return items, nil
	}
	return e.readLarge(ctx, *ref, b, items)
}

// readLarge reads the last of a batch's items. If it cannot, it gives back what is reserved.
func (e *Engine) readLarge(ctx context.Context, ref engine.QueueRef, b *batch, items [][]byte) (_ [][]byte, err error) {
	last := len(items) - 1
	if items[last], err = e.store.ReadBody(ctx, b.large); err == nil && !b.reserve {
		err = e.consume(ctx, ref, b.token)
	}
	if err == nil {
		return items, nil
	}
	if e.releaseSurely(ctx, ref, b.token); !b.reserve && last > 0 {
		return items[:last], nil
	}
	if errors.Is(err, store.ErrBodyGone) {
		err = queue.ErrDeleted
	}
	return nil, err
}

// consume confirms the large item that a Get has read. After an error the item is still reserved,
// and goes to another consumer if this handle closes. So Get must not return it.
func (e *Engine) consume(ctx context.Context, ref engine.QueueRef, token uint64) error {
	committed := false
	err := e.update(ctx, &ref, func(s *state) error {
		if err := s.settle(token, 1); err != nil {
			return err
		}
		s.save()
		s.tx.Commit()
		committed = true
		return nil
	})
	if committed || errors.Is(err, queue.ErrDeleted) {
		return nil
	}
	return err
}

// releaseSurely releases a reservation that no user knows of, and could release later.
func (e *Engine) releaseSurely(ctx context.Context, ref engine.QueueRef, token uint64) {
	_ = e.store.CleanUp(ctx, func(tx *store.Tx) error { // it goes on trying by itself
		err := e.run(tx, &ref, func(s *state) error { return s.settle(token, 0) })
		if errors.Is(err, queue.ErrNotHeld) || errors.Is(err, queue.ErrDeleted) {
			return nil
		}
		return err
	})
}

// fill is one transaction of a Get or a Reserve.
func (s *state) fill(b *batch, wait bool) error {
	if b.count == 0 {
		b.token = s.tx.NextID(1)
	} else if b.head != s.taken() {
		return nil // another consumer has cut in
	}
	if err := s.takeFree(b); err != nil {
		return err
	}
	if err := s.takeListed(b); err != nil {
		return err
	}
	switch {
	case len(b.items) > 0:
		if s.setClient(&s.consumer, store.ClientName()); !b.reserve {
			s.madeRoom()
		}
		if !b.wants() || s.countOf(0) == 0 && s.taken() == s.produced() {
			return nil
		}
		s.save()
		s.tx.Commit()
		b.slices, b.items, b.head = append(b.slices, b.items), nil, s.taken()
		return s.tx.Continue()
	case b.count > 0:
		return nil
	case s.closed() && s.reservedCount() == 0:
		return queue.ErrClosed
	case wait:
		// An item can be reserved later only after a put or a release, and either ends this
		// wait. So the list of holders cannot go stale.
		s.save()
		return s.tx.Wait(store.Wait{Event: s.itemsEvent, Owners: s.owners()})
	}
	return queue.ErrEmpty
}

// add puts an item into b, and reports whether it is now reserved rather than consumed.
func (s *state) add(b *batch, number uint64, item store.Row) (reserved bool) {
	var data []byte
	switch {
	case item.Body.None():
		value := item.Value
		data = make([]byte, len(value))
		copy(data, value)
	case item.Body.Size <= store.MaxLockedRead:
		data = s.tx.ReadBody(item.Body)
	default:
		b.large = item.Body
	}
	b.items, b.count, b.size, b.next = append(b.items, data), b.count+1, b.size+int(sizeOf(item)), number+1
	if !b.reserve && b.large.None() {
		return false
	}
	if n := len(s.runs) - 1; n >= 0 && s.runs[n].token == b.token && s.runs[n].first+s.runs[n].count == number {
		s.runs[n].count++
	} else {
		s.runs = append(s.runs, run{first: number, count: 1, owner: s.tx.Self(), token: b.token})
	}
	s.changed = true
	return true
}

// takeFree fills b from the runs that were released or whose holder died. They hold the
// oldest items.
func (s *state) takeFree(b *batch) error {
	for s.countOf(0) > 0 && b.wants() && !b.pauses(s.tx) {
		r, err := s.popRun(ownerKey(s.id, 0))
		if err != nil {
			return err
		}
		if r.first < b.next { // freed since the batch began, which must stay in order
			b.most = b.count
		}
		for ; r.count > 0 && b.wants() && !b.pauses(s.tx); r.first, r.count = r.first+1, r.count-1 {
			item, err := s.reservedItem(r.first)
			if err != nil {
				return err
			}
			if !s.add(b, r.first, item) {
				s.discard(item)
			}
		}
		s.putRun(r)
	}
	return nil
}

// takeListed fills b from the lists, once no older item is free.
func (s *state) takeListed(b *batch) error {
	if b.reserve && !s.tx.MayHold(s.reservedCount()) && s.taken() < s.produced() {
		if b.count > 0 {
			b.most = b.count
		} else if err := s.tx.Admit(0); err != nil {
			return err
		}
	}
	for s.countOf(0) == 0 {
		end, next := s.list.Tail().Seq, part{}
		if s.front != s.back {
			var err error
			if next, err = parsePart(s.tx.First(partsBucket, idKey(s.id))); err != nil {
				return err
			}
			end = next.first - s.front.first
		}
		at := s.list.Head()
		for at.Seq < end && b.wants() && !b.pauses(s.tx) {
			data, body, after := s.list.Entry(at)
			if item, number := (store.Row{Value: data, Body: body}), s.front.first+at.Seq; s.add(b, number, item) {
				item.Key = itemKey(s.id, number)
				s.tx.PutRow(asideBucket, item)
				s.reservedBytes += sizeOf(item)
			}
			at = after
		}
		if s.list.Trim(at); at.Seq < end || next.list == 0 {
			break
		}
		s.list.Drop()
		s.tx.Delete(partsBucket, itemKey(s.id, next.first))
		s.front, s.list, s.changed = next, s.tx.List(listName(next.list)), true
	}
	return nil
}
