package filelock

import (
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
)

// The invariant of every lock: while a slot is free, nobody waits. Whatever frees a slot
// calls grantSlots in the same transaction. So an Acquire that finds a free slot overtakes
// nobody, and need not read the waiters.

// freeSlot returns the lowest slot in [from, slots) that has no holder, or -1.
func (k key) freeSlot(tx *store.Tx, from, slots int) int {
	if from >= slots {
		return -1
	}
	start := k.row(uint64(from))
	if tx.Get(holdersBucket, start) == nil {
		return from
	}
	if from+1 == slots {
		return -1
	}
	for row := range tx.ScanFrom(holdersBucket, k, start) {
		if len(row) != len(start) || be.Uint64(row[len(k):]) != uint64(from) {
			break
		}
		if from++; from == slots {
			return -1
		}
	}
	return from
}

// grantSlots gives the free slots to the first living waiters.
func (k key) grantSlots(tx *store.Tx) {
	slots, slot := -1, 0
	for w := range k.waiters(tx) {
		if slots < 0 {
			slots, _ = k.slots(tx)
		}
		if slot = k.freeSlot(tx, slot, slots); slot < 0 {
			return
		}
		if tx.Alive(w.owner) {
			k.putHolder(tx, holder{slot: slot, owner: w.owner, token: tx.NextID(1), ticket: w.ticket, since: time.Now().UnixNano()})
		}
		k.removeWaiter(tx, w.ticket)
	}
}

// removeWaiter takes a waiter out of the queue and wakes it.
func (k key) removeWaiter(tx *store.Tx, ticket uint64) {
	tx.Delete(waitersBucket, k.row(ticket))
	tx.Notify(ticketEvent(ticket))
}

// removeHolder frees a slot. The caller must then call grantSlots.
func (k key) removeHolder(tx *store.Tx, h holder) {
	tx.Delete(holdersBucket, k.row(uint64(h.slot)))
	if h.removed {
		tx.Notify(k.removalEvent())
	}
}

// releaseDead gives the slots of dead holders to waiters, and returns the number of dead
// holders.
func (k key) releaseDead(tx *store.Tx) (dead int) {
	for h := range k.holders(tx) {
		if h.liveOwner(tx) == 0 {
			k.removeHolder(tx, h)
			dead++
		}
	}
	if dead > 0 {
		k.grantSlots(tx)
	}
	return dead
}

// granted finds the slot that was given to a ticket.
func (k key) granted(tx *store.Tx, ticket uint64) (holder, bool) {
	for h := range k.holders(tx) {
		if h.ticket == ticket {
			return h, true
		}
	}
	return holder{}, false
}

// cancelTicket gives up a ticket, whether it is still waiting or has just been granted a
// slot.
func (k key) cancelTicket(tx *store.Tx, ticket uint64) {
	tx.Delete(waitersBucket, k.row(ticket))
	if h, ok := k.granted(tx, ticket); ok {
		k.removeHolder(tx, h)
		k.grantSlots(tx)
	}
}

// blockers returns the owners whose death could give the ticket a slot: the holders, and
// the earlier waiters, which can become holders without waking this one. No later waiter
// can get a slot first, so the set stays valid for the whole wait.
func (k key) blockers(tx *store.Tx, ticket uint64) (owners []store.Owner) {
	for h := range k.holders(tx) {
		// A holder that has just died is listed too: it ends the wait at the first liveness
		// check.
		if liveOwner := h.liveOwner(tx); liveOwner != 0 {
			owners = append(owners, liveOwner)
		} else {
			owners = append(owners, h.owner)
		}
	}
	for w := range k.waiters(tx) {
		if w.ticket >= ticket {
			break
		}
		if tx.Alive(w.owner) {
			owners = append(owners, w.owner)
		} else {
			k.removeWaiter(tx, w.ticket)
		}
	}
	slices.Sort(owners)
	return slices.Compact(owners)
}

// removeSlots marks as removed every held slot numbered from or higher. The mark is never
// cleared.
func (k key) removeSlots(tx *store.Tx, from int) {
	for h := range k.holders(tx) {
		if h.slot >= from && !h.removed {
			h.removed = true
			k.putHolder(tx, h)
			tx.Notify(k.removalEvent())
		}
	}
}

// sweep removes dead holders and waiters, and returns their number.
func sweep(tx *store.Tx) (dead int) {
	for _, k := range keysIn(tx, holdersBucket, waitersBucket) {
		for w := range k.waiters(tx) {
			if !tx.Alive(w.owner) {
				k.removeWaiter(tx, w.ticket)
				dead++
			}
		}
		dead += k.releaseDead(tx)
	}
	return dead
}

// releaseAll releases this handle's locks and removes its waiters.
func releaseAll(tx *store.Tx) error {
	for _, k := range keysIn(tx, holdersBucket, waitersBucket) {
		for w := range k.waiters(tx) {
			if w.owner == tx.Self() {
				k.removeWaiter(tx, w.ticket)
			}
		}
		for h := range k.holders(tx) {
			if h.owner == tx.Self() {
				k.removeHolder(tx, h)
			}
		}
		k.grantSlots(tx)
	}
	return nil
}
