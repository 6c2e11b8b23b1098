package filelock

import (
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/lock"
)

// check verifies the rows, and the invariants of each lock.
func check(tx *store.Tx) (faults []error) {
	for _, bucket := range []store.Bucket{semaphoresBucket, holdersBucket, waitersBucket} {
		for row, value := range tx.Scan(bucket, nil) {
			if !wellFormed(bucket, row, value) {
				faults = append(faults, store.Corrupt("%s has the malformed row %.60q", bucket, row))
			}
		}
	}
	for _, k := range keysIn(tx, holdersBucket, waitersBucket) {
		fault := func(format string, args ...any) {
			faults = append(faults, k.id().Wrap(store.Corrupt(format, args...)))
		}
		slots, exists := k.slots(tx)
		tickets := map[uint64]bool{}
		for h := range k.holders(tx) {
			if h.slot >= slots && !h.removed {
				fault("slot %d of %d is held and not marked as removed", h.slot, slots)
			}
			if tickets[h.ticket] {
				fault("ticket %d holds two slots", h.ticket)
			}
			tickets[h.ticket] = true
		}
		free := k.freeSlot(tx, 0, slots)
		for w := range k.waiters(tx) {
			switch {
			case !exists:
				fault("ticket %d waits for a deleted semaphore", w.ticket)
			case free >= 0:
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
		ok = d.Uint() <= lock.MaxSlots && d.OK() && len(rest) == 0 && k[0] == semaphoreTag
	case len(rest) != numberSize:
		ok = false
	case bucket == holdersBucket:
		_, ok = parseHolder(be.Uint64(rest), value)
	default:
		_, ok = parseWaiter(be.Uint64(rest), value)
	}
	return ok
}
