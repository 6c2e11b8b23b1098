package filequeue

import (
	"context"
	"errors"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// A preview is the items that one Peek has found, in one transaction or several.
type preview struct {
	most  int
	items []store.Row // copies; a body is read afterwards
	next  uint64      // the number after that of the last item
}

// wants reports whether to go on to the item with a number. If the transaction has done enough,
// the error is that of [store.Tx.Continue].
func (p *preview) wants(tx *store.Tx, number uint64) (bool, error) {
	if len(p.items) == p.most {
		return false, nil
	}
	if number >= p.next && tx.OverBudget() {
		return false, tx.Continue()
	}
	return true, nil
}

func (p *preview) add(number uint64, data []byte, body store.Body) {
	if number >= p.next {
		p.items, p.next = append(p.items, store.Row{Value: append([]byte{}, data...), Body: body}), number+1
	}
}

// Peek implements [engine.Queues].
func (e *Engine) Peek(ctx context.Context, ref *engine.QueueRef, most int) (items [][]byte, err error) {
	for len(items) == 0 { // large ones may be consumed before they are read
		p := preview{most: most}
		if err := e.view(ctx, ref, func(s *state) error { return s.preview(&p) }); err != nil {
			return nil, err
		}
		for _, item := range p.items {
			if !item.Body.None() {
				if item.Value, err = e.store.ReadBody(ctx, item.Body); errors.Is(err, store.ErrBodyGone) {
					continue
				} else if err != nil {
					return nil, err
				}
			}
			items = append(items, item.Value)
		}
	}
	return items, nil
}

// preview visits the items in the order of takeFree and takeListed.
func (s *state) preview(p *preview) error {
	for key, value := range s.tx.Scan(runsBucket, ownerKey(s.id, 0)) {
		r, err := parseRun(key, value)
		if err != nil {
			return err
		}
		for number := max(r.first, p.next); number < r.first+r.count; number++ {
			if more, err := p.wants(s.tx, number); !more {
				return err
			}
			item, err := s.reservedItem(number)
			if err != nil {
				return err
			}
			p.add(number, item.Value, item.Body)
		}
	}
	for current := s.front; ; {
		list, next := s.tx.List(listName(current.list)), part{}
		end := list.Tail().Seq
		if current != s.back {
			var err error
			if next, err = s.partAfter(current); err != nil {
				return err
			}
			end = next.first - current.first
		}
		for at := list.Head(); at.Seq < end; {
			if more, err := p.wants(s.tx, current.first+at.Seq); !more {
				return err
			}
			data, body, after := list.Entry(at)
			p.add(current.first+at.Seq, data, body)
			at = after
		}
		if current = next; next.list == 0 {
			break
		}
	}
	switch {
	case len(p.items) > 0:
		return nil
	case s.closed() && s.reservedCount() == 0:
		return queue.ErrClosed
	}
	return queue.ErrEmpty
}

func (s *state) partAfter(p part) (part, error) {
	for key, value := range s.tx.ScanFrom(partsBucket, idKey(s.id), itemKey(s.id, p.first)) {
		if next, err := parsePart(key, value); err != nil || next != p {
			return next, err
		}
	}
	return parsePart(nil, nil)
}

// WaitClosed implements [engine.Queues].
func (e *Engine) WaitClosed(ctx context.Context, ref *engine.QueueRef) error {
	return e.view(ctx, ref, func(s *state) error {
		if s.closed() {
			return nil
		}
		return s.tx.Wait(store.Wait{Event: s.endEvent()})
	})
}
