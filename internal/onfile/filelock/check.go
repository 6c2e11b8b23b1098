package filelock

import (
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/lock"
)

// check verifies the rows, and the invariants of each lock.
func check(tx *store.Tx) (faults []error) {
	keys := keySet{}
	for _, bucket := range []store.Bucket{semaphoresBucket, holdersBucket, waitersBucket, freeBucket, grantsBucket} {
		for row, value := range tx.Scan(bucket, nil) {
			if keys.add(row); !wellFormed(bucket, row, value) {
				faults = append(faults, store.Corrupt("%s has the malformed row %.60q", bucket, row))
			}
		}
	}
	for _, k := range keys.sorted() {
		fault := func(format string, args ...any) {
			faults = append(faults, k.id().Wrap(store.Corrupt(format, args...)))
		}
		s := k.shape(tx)
		slots, exists := s.slots, s.exists
		tickets, held, free := map[uint64]bool{}, map[int]bool{}, 0
		for h := range k.holders(tx) {
			if h.slot >= slots && !h.removed && (s.change == unchanged || h.slot < s.unmarked) {
				fault("slot %d of %d is held and not marked as removed", h.slot, slots)
			}
			if tickets[h.ticket] {
				fault("ticket %d holds two slots", h.ticket)
			}
			if tickets[h.ticket], held[h.slot] = true, true; h.slot == free {
				free++
			}
		}
		if k[0] == transientTag && exists && len(held) == 0 {
			fault("it is stored, and has no holder")
		}
		for slot := range s.indexed {
			if held[slot] == (tx.Get(freeBucket, k.row(uint64(slot))) != nil) {
				fault("the list of free slots is wrong about slot %d", slot)
			}
		}
		for row := range tx.Scan(grantsBucket, k) {
			if len(row) == len(k)+numberSize && !tickets[be.Uint64(row[len(k):])] {
				fault("ticket %d was granted a slot, and holds none", be.Uint64(row[len(k):]))
			}
		}
		for w := range k.waiters(tx) {
			switch {
			case s.change != unchanged:
			case !exists:
				fault("ticket %d waits for a deleted semaphore", w.ticket)
			case free < slots:
				fault("ticket %d waits while slot %d is free", w.ticket, free)
			case tickets[w.ticket]:
				fault("ticket %d both holds and waits", w.ticket)
			}
		}
	}
	return faults
}

func wellFormed(bucket store.Bucket, row, value []byte) bool {
	k, rest, ok := splitKey(row)
	switch {
	case !ok:
	case bucket == semaphoresBucket:
		d := store.NewDecoder(value)
		ok = d.Uint() <= lock.MaxSlots && d.OK() && len(rest) == 0 && k[0] != mutexTag
	case len(rest) != numberSize:
		ok = false
	case bucket == holdersBucket:
		_, ok = parseHolder(be.Uint64(rest), value)
	case bucket == waitersBucket:
		_, ok = parseWaiter(be.Uint64(rest), value)
	}
	return ok
}
