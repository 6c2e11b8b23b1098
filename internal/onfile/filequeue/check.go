package filequeue

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// check verifies each queue, and that every item belongs to one.
func check(tx *store.Tx) (faults []error) {
	lists, reserved := map[store.ListName]bool{}, uint64(0)
	ids := map[string]bool{} // of the queues, and of what is loose
	for key := range tx.Scan(looseBucket, nil) {
		ids[string(key)], lists[store.ListName{Bucket: itemsBucket, Key: string(key)}] = true, true
	}
	for key := range tx.Scan(queuesBucket, nil) {
		var s state
		err := s.load(tx, &engine.QueueRef{Name: nameOf(key)})
		switch {
		case errors.Is(err, queue.ErrNotFound):
			err = store.Corrupt("%s has the malformed key %.60q", queuesBucket, key)
		case err == nil && ids[string(idKey(s.id))]:
			err = store.Corrupt("the queue %.60q has the id of another", s.name)
		case err == nil:
			ids[string(idKey(s.id))], lists[listName(s.front.list)], reserved = true, true, reserved+s.reservedCount()
			err = cmp.Or(s.checkParts(), s.check())
		}
		if err != nil {
			faults = append(faults, err)
		}
	}
	for _, bucket := range []store.Bucket{partsBucket, runsBucket} {
		discarded := tx.Discarded(bucket)
		for key, value := range tx.Scan(bucket, nil) {
			if !ids[string(key[:min(len(key), 8)])] && !discarded(key) {
				faults = append(faults, store.Corrupt("%s has the row %x, which belongs to no queue", bucket, key))
			} else if p, err := parsePart(key, value); bucket == partsBucket && err == nil {
				lists[listName(p.list)] = true
			}
		}
	}
	for _, name := range tx.ListNames(itemsBucket) {
		if !lists[name] {
			faults = append(faults, store.Corrupt("%s has the list %x, which belongs to no queue", itemsBucket, name.Key))
		}
	}
	var rows uint64
	discarded := tx.Discarded(asideBucket)
	for key := range tx.Scan(asideBucket, nil) {
		if !discarded(key) {
			rows++
		}
	}
	if rows > reserved {
		faults = append(faults, store.Corrupt("%s has %d items that belong to no queue", asideBucket, rows-reserved))
	}
	return faults
}

func (s *state) check() error {
	if s.bound != 0 && s.len() > s.bound {
		return store.Corrupt("the queue %.60q has %d items, and its bound is %d", s.name, s.len(), s.bound)
	}
	runs, counts := s.runs, map[store.Owner]uint64{}
	for key, value := range s.tx.Scan(runsBucket, idKey(s.id)) {
		r, err := parseRun(key, value)
		if err != nil {
			return err
		}
		runs = append(runs, r)
		counts[r.owner] += r.count
	}
	counted := map[store.Owner]uint64{}
	for _, h := range s.holders {
		counted[h.owner] = h.count
	}
	if !maps.Equal(counts, counted) {
		return store.Corrupt("the queue %.60q miscounts the items of its holders", s.name)
	}
	slices.SortFunc(runs, func(a, b run) int { return cmp.Compare(a.first, b.first) })
	var next, size uint64
	for _, r := range runs {
		if r.first < next || r.count == 0 || r.first+r.count > s.taken() {
			return store.Corrupt("the queue %.60q has item %d in two places", s.name, r.first)
		}
		for next = r.first; next < r.first+r.count; next++ {
			item, err := s.reservedItem(next)
			if err != nil {
				return err
			}
			size += sizeOf(item)
		}
	}
	if size != s.reservedBytes {
		return store.Corrupt("the queue %.60q has %d reserved bytes, and counts %d", s.name, size, s.reservedBytes)
	}
	return nil
}

// checkParts verifies that each part has the items up to the next.
func (s *state) checkParts() error {
	last := s.front
	for key, value := range s.tx.Scan(partsBucket, idKey(s.id)) {
		p, err := parsePart(key, value)
		if err != nil {
			return err
		}
		if p.first < s.taken() || last.first+s.tx.List(listName(last.list)).Tail().Seq < p.first {
			return store.Corrupt("the queue %.60q lacks the items before %d", s.name, p.first)
		}
		last = p
	}
	if last != s.back {
		return store.Corrupt("the queue %.60q lacks its last part", s.name)
	}
	return nil
}
