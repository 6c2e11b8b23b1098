package filelock

import (
	"context"

	"github.com/rlitego/rlite-go/internal/store"
)

// The invariant of every lock that is not being changed: while a slot is free, nobody waits.
// Whatever frees a slot hands it on in the same transaction. So an Acquire that finds a free
// slot overtakes nobody, and need not read the waiters.
//
// The functions here that return an error return only that of [store.Tx.Continue].

const (
	// fewSlots is how many holders are simply read through. Beyond that, freeBucket and
	// grantsBucket say where to look.
	fewSlots = 64
	// indexStep is the most holders that one search for a free slot reads.
	indexStep = 2048
)

// freeSlot returns the lowest slot that has no holder, or -1.
func (k key) freeSlot(tx *store.Tx, s *shape) (int, error) {
	if s.indexed > 0 {
		if row, _ := tx.First(freeBucket, k); len(row) == len(k)+numberSize && be.Uint64(row[len(k):]) < uint64(s.slots) {
			return int(be.Uint64(row[len(k):])), nil
		}
	}
	slot := s.indexed
	if slot >= s.slots {
		return -1, nil
	}
	if tx.Get(holdersBucket, k.row(uint64(slot))) == nil {
		return slot, nil
	}
	if s.slots == 1 {
		return -1, nil
	}
	start := k.row(uint64(slot))
	for row := range tx.ScanFrom(holdersBucket, k, start) {
		if len(row) != len(start) || be.Uint64(row[len(k):]) != uint64(slot) {
			break
		}
		if slot++; slot == s.slots || slot-s.indexed == indexStep {
			break
		}
	}
	read := slot - s.indexed
	if read >= fewSlots && k[0] != transientTag { // one transaction must be able to remove a transient semaphore
		s.indexed = slot
		k.putShape(tx, *s)
	}
	switch {
	case slot == s.slots:
		return -1, nil
	case read == indexStep:
		return -1, tx.Continue()
	}
	return slot, nil
}

// occupy gives a free slot its holder.
func (k key) occupy(tx *store.Tx, s shape, h holder) {
	if k.putHolder(tx, h); h.slot < s.indexed {
		tx.Delete(freeBucket, k.row(uint64(h.slot)))
	}
}

// grant gives a slot to a waiter.
func (k key) grant(tx *store.Tx, s shape, slot int, w waiter) {
	k.occupy(tx, s, holder{slot: slot, owner: w.owner, token: tx.NextID(1), ticket: w.ticket, since: tx.Now().UnixNano()})
	if slot >= fewSlots {
		tx.Put(grantsBucket, k.row(w.ticket), store.AppendUints(nil, uint64(slot)))
	}
	k.removeWaiter(tx, w.ticket)
}

// granted finds the slot that was given to a ticket.
func (k key) granted(tx *store.Tx, ticket uint64) (holder, bool) {
	for h := range k.holders(tx) {
		if h.ticket == ticket {
			return h, true
		}
		if h.slot >= fewSlots {
			break
		}
	}
	d := store.NewDecoder(tx.Get(grantsBucket, k.row(ticket)))
	slot := d.Uint()
	h, ok := parseHolder(slot, tx.Get(holdersBucket, k.row(slot)))
	return h, ok && h.ticket == ticket
}

// removeWaiter takes a waiter out of the queue and wakes it.
func (k key) removeWaiter(tx *store.Tx, ticket uint64) {
	tx.Delete(waitersBucket, k.row(ticket))
	tx.Notify(ticketEvent(ticket))
}

// firstWaiter returns the first living waiter, whose ticket is 0 if there is none. It removes
// the dead ones before it.
func (k key) firstWaiter(tx *store.Tx) (waiter, error) {
	for w := range k.waiters(tx) {
		if tx.Alive(w.owner) {
			return w, nil
		}
		if k.removeWaiter(tx, w.ticket); tx.OverBudget() {
			return waiter{}, tx.Continue()
		}
	}
	return waiter{}, nil
}

// handOn takes a slot from its holder, and gives it to the first living waiter. If it returns
// an error, the holder still has the slot.
func (k key) handOn(tx *store.Tx, h holder) error {
	next, err := k.firstWaiter(tx)
	if err == nil {
		k.handTo(tx, h, next)
	}
	return err
}

// handTo is handOn for a caller who knows the first living waiter. Its ticket is 0 if there is none.
func (k key) handTo(tx *store.Tx, h holder, next waiter) {
	if h.removed {
		tx.Notify(k.removalEvent())
	}
	if h.slot >= fewSlots {
		tx.Delete(grantsBucket, k.row(h.ticket))
	}
	s, row := k.shape(tx), k.row(uint64(h.slot))
	// During a change the slot may have yet to be marked, and so is left for the change to grant.
	if next.ticket != 0 && h.slot < s.slots && s.change == unchanged {
		k.grant(tx, s, h.slot, next)
	} else if tx.Delete(holdersBucket, row); h.slot < s.indexed {
		tx.Put(freeBucket, row, nil)
	} else if k[0] == transientTag && !k.isHeld(tx) {
		tx.Delete(semaphoresBucket, k)
	}
}

func (k key) isHeld(tx *store.Tx) bool {
	row, _ := tx.First(holdersBucket, k)
	return row != nil
}

// cancelTicket gives up a ticket, whether it is still waiting or has just been granted a
// slot. It also finishes a change, since nobody else would finish the one that requeue starts.
func (k key) cancelTicket(tx *store.Tx, ticket uint64) error {
	tx.Delete(waitersBucket, k.row(ticket))
	if h, ok := k.granted(tx, ticket); ok {
		if err := k.handOn(tx, h); err != nil {
			return err
		}
	}
	_, err := k.settled(tx)
	return err
}

// settled returns the shape of a lock that is not being changed. Of any other it carries out a
// slice of the change, and has the transaction run again.
func (k key) settled(tx *store.Tx) (shape, error) {
	s := k.shape(tx)
	if s.change == unchanged {
		return s, nil
	}
	k.carryOut(tx, s)
	return s, tx.Continue()
}

// carryOut does a slice of a change, and reports whether that was the last. A holder's mark
// as removed is never cleared.
func (k key) carryOut(tx *store.Tx, s shape) (done bool) {
	for row, value := range tx.ScanFrom(holdersBucket, k, k.row(uint64(s.unmarked))) {
		if len(row) != len(k)+numberSize {
			continue
		}
		h, ok := parseHolder(be.Uint64(row[len(k):]), value)
		if ok && !h.removed {
			h.removed = true
			k.putHolder(tx, h)
			tx.Notify(k.removalEvent())
		}
		if s.unmarked = h.slot + 1; ok && tx.OverBudget() {
			k.putShape(tx, s)
			return false
		}
	}
	if s.change == deleting {
		done = k.removeRest(tx)
	} else if done = k.grantSlots(tx, &s); done {
		s.change = unchanged
	}
	if done && s.change == deleting {
		tx.Delete(semaphoresBucket, k)
	} else {
		k.putShape(tx, s)
	}
	return done
}

// grantSlots gives free slots to waiters, and reports whether it has run out of either.
func (k key) grantSlots(tx *store.Tx, s *shape) (done bool) {
	for {
		w, err := k.firstWaiter(tx)
		if w.ticket == 0 {
			return err == nil
		}
		slot, err := k.freeSlot(tx, s)
		if slot < 0 {
			return err == nil
		}
		if k.grant(tx, *s, slot, w); tx.OverBudget() {
			return false
		}
	}
}

// removeRest removes a deleted semaphore's waiters and free slots, and reports whether none
// is left.
func (k key) removeRest(tx *store.Tx) (done bool) {
	for w := range k.waiters(tx) {
		if k.removeWaiter(tx, w.ticket); tx.OverBudget() {
			return false
		}
	}
	for row := range tx.Scan(freeBucket, k) {
		if tx.Delete(freeBucket, row); tx.OverBudget() {
			return false
		}
	}
	return true
}

// sweep finishes the changes that were interrupted, and removes dead holders and waiters. It
// returns the number of those.
func (e *Engine) sweep(ctx context.Context) (dead int, err error) {
	var all survey
	err = e.store.View(ctx, func(tx *store.Tx) error {
		return all.run(tx, nil, func(k key, w waiter) error {
			if _, err := k.settled(tx); err != nil || tx.Alive(w.owner) {
				return err
			}
			k.removeWaiter(tx, w.ticket)
			dead++
			return nil
		}, func(k key, h holder) error {
			if _, err := k.settled(tx); err != nil || h.liveOwner(tx) != 0 {
				return err
			}
			err := k.handOn(tx, h)
			if err == nil {
				dead++
			}
			return err
		})
	})
	return dead, err
}

// releaseAll returns the transaction that releases this handle's locks and removes its waiters.
func releaseAll() func(*store.Tx) error {
	var all survey
	return func(tx *store.Tx) error {
		return all.run(tx, nil, func(k key, w waiter) error {
			if w.owner == tx.Self() {
				k.removeWaiter(tx, w.ticket)
			}
			return nil
		}, func(k key, h holder) error {
			if h.owner == tx.Self() {
				return k.handOn(tx, h)
			}
			return nil
		})
	}
}
