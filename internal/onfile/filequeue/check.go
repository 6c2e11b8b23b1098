package filequeue

import (
	"errors"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// check verifies each queue, and that every item belongs to one.
func check(tx *store.Tx) (faults []error) {
	lists, reserved := map[store.ListName]bool{}, uint64(0)
	for key := range tx.Scan(queuesBucket, nil) {
		var s state
		err := s.load(tx, &engine.QueueRef{Name: nameOf(key)})
		switch {
		case errors.Is(err, queue.ErrNotFound):
			err = store.Corrupt("%s has the malformed key %.60q", queuesBucket, key)
		case err == nil && lists[listName(s.id)]:
			err = store.Corrupt("the queue %.60q has the id of another", s.name)
		case err == nil:
			lists[listName(s.id)], reserved = true, reserved+s.reservedCount()
			err = s.check()
		}
		if err != nil {
			faults = append(faults, err)
		}
	}
	for _, name := range tx.ListNames(itemsBucket) {
		if !lists[name] {
			faults = append(faults, store.Corrupt("%s has the list %x, which belongs to no queue", itemsBucket, name.Key))
		}
	}
	var rows uint64
	for range tx.Scan(reservedBucket, nil) {
		rows++
	}
	if rows > reserved {
		faults = append(faults, store.Corrupt("%s has %d items that belong to no queue", reservedBucket, rows-reserved))
	}
	return faults
}

func (s *state) check() error {
	if s.bound != 0 && s.len() > s.bound {
		return store.Corrupt("the queue %.60q has %d items, and its bound is %d", s.name, s.len(), s.bound)
	}
	var next, size uint64
	for _, r := range s.runs {
		if r.first < next || r.count == 0 || r.first+r.count > s.list.Head().Seq {
			return store.Corrupt("the queue %.60q has item %d in two places", s.name, r.first)
		}
		for next = r.first; next < r.first+r.count; next++ {
			item, err := s.reservedItem(next)
			if err != nil {
				return err
			}
			size += uint64(len(item))
		}
	}
	if size != s.reservedBytes {
		return store.Corrupt("the queue %.60q has %d reserved bytes, and counts %d", s.name, size, s.reservedBytes)
	}
	return nil
}
