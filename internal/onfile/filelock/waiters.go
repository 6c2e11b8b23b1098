package filelock

import (
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
)

// The invariant of every lock: while a slot is free, nobody waits. Whatever frees a
// slot hands it on in the same transaction, with serve. So a newcomer who finds a
// free slot overtakes nobody, and need not look at the line.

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

// serve gives the free slots to the first living waiters.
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

// removeWaiter takes a waiter out of the line and wakes it.
func (k key) removeWaiter(tx *store.Tx, ticket uint64) {
	tx.Delete(waitersBucket, k.row(ticket))
	tx.Notify(ticketEvent(ticket))
}

// freeHolder frees a slot. The caller goes on to serve.
func (k key) removeHolder(tx *store.Tx, h holder) {
	tx.Delete(holdersBucket, k.row(uint64(h.slot)))
	if h.removed {
		tx.Notify(k.removalEvent())
	}
}

// releaseDead hands on the slots of dead holders, and returns how many there were.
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

// leave gives up a ticket, whether it is still in line or has just got a slot.
func (k key) cancelTicket(tx *store.Tx, ticket uint64) {
	tx.Delete(waitersBucket, k.row(ticket))
	if h, ok := k.granted(tx, ticket); ok {
		k.removeHolder(tx, h)
		k.grantSlots(tx)
	}
}

// ahead returns those whose death could bring a ticket its turn. It has the waiters in
// front as well as the holders, because they become holders without waking this one.
// Nobody else can: so the set stays sufficient for the whole of a wait.
func (k key) blockers(tx *store.Tx, ticket uint64) (owners []store.Owner) {
	for h := range k.holders(tx) {
		// One that has just died ends the wait at the first probe.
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

// removeSlots marks the holders of slots from on, for good.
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

// releaseAll removes all that this handle holds or waits for.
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
