package wake

import (
	"container/list"
	"math/rand/v2"
	"sync/atomic"

	"github.com/rlitego/rlite-go/internal/store/journal"
)

// Work that any one waiter can do wakes only a few of them, in turns. Such notifications are
// counted in a second word of the event. The notifier wakes two handles that want the event,
// and each wakes the goroutines that have slept longest. One of them takes the work. The other
// stands in if the first is stopped, and otherwise learns who holds the work now.
//
// The handles that were passed over see the count at their next maintenance tick, so no work
// is stranded if those that were woken die.

// handlesPerTurn is how many handles one notification wakes.
const handlesPerTurn = 2

// severalEvents is in an entry of Slot.Wanted that more than one event needs.
const severalEvents = 2

func (h *Hub) turnsWord(e Event) *atomic.Uint32 { return h.j.Event(uint32(e) + journal.Events/2) }

// wanted returns the entry of a slot in which the event is announced, as its tag.
func (e Event) wanted(slot *journal.Slot) *atomic.Uint32 {
	return &slot.Wanted[uint32(e)%uint32(len(slot.Wanted))]
}

func (e Event) tag() uint32 { return uint32(e) | 1 }

func (w *Waiter) hasTurn() bool { return !w.Busy && w.turns.Load()&^1 != w.seenTurns }

// CountOne is [Hub.Count] for work that one waiter can do. Waking those that already sleep
// takes [Hub.CollectOne] and [Hub.Wake].
func (h *Hub) CountOne(event Event) { h.turnsWord(event).Add(2) }

// CollectOne is [Hub.Collect] for a few of the slots asleep on event.
func (h *Hub) CollectOne(event Event, b *Batch) *Batch {
	// The word's lowest bit says that someone has slept on it. Only a Collect of an event that
	// shares the word clears it, and that wakes the same listeners, which set it again.
	slots, found := h.j.Slots(), 0
	if h.turnsWord(event).Load()&1 == 0 || len(slots) == 0 {
		return b
	}
	for i, start := 0, rand.IntN(len(slots)); i < len(slots) && found < handlesPerTurn; i++ {
		at := (start + i) % len(slots)
		slot := &slots[at]
		entry := event.wanted(slot)
		tag := entry.Load()
		if tag != event.tag() && tag != severalEvents || !entry.CompareAndSwap(tag, 0) || slot.ID[0].Load() == 0 {
			continue
		}
		b = b.Add(uint32(at))
		// Liveness costs a system call, and matters only if there are other slots to choose.
		if tag != severalEvents && (len(slots) <= handlesPerTurn || h.j.Alive(journal.Owner(slot.Owner.Load()))) {
			found++
		}
	}
	return b
}

// PassOn wakes others in place of a waiter that gives up. It needs no write lock.
func (h *Hub) PassOn(w *Waiter) {
	if w.Busy || h.j.Closed() {
		return
	}
	h.CountOne(w.Event)
	if b := h.CollectOne(w.Event, nil); b != nil {
		h.Wake(b)
	}
}

// A line is the goroutines of a handle that sleep on one event, oldest first.
type line struct {
	list.List
	turns *atomic.Uint32
	seen  uint32 // the count of turns that the line has been woken for
}

// announce asks notifiers of event to wake listener, and returns the count of turns.
func announce(event Event, turns *atomic.Uint32, listener *Endpoint) uint32 {
	if entry := event.wanted(listener.slot); !entry.CompareAndSwap(0, event.tag()) && entry.Load() != event.tag() {
		entry.Store(severalEvents)
	}
	return turns.Or(1) &^ 1
}

// joinLine returns false if w has a turn already. The caller holds ws.mu.
func (ws *waiters) joinLine(w *Waiter, listener *Endpoint) bool {
	if w.Busy {
		return true
	}
	l := ws.lines[w.Event]
	if l == nil {
		l = &line{turns: w.turns, seen: w.seenTurns}
		ws.lines[w.Event] = l
	}
	w.place = l.PushBack(w)
	if announce(w.Event, w.turns, listener) != w.seenTurns {
		ws.leaveLine(w, listener)
		return false
	}
	return true
}

// leaveLine undoes joinLine. The caller holds ws.mu.
func (ws *waiters) leaveLine(w *Waiter, listener *Endpoint) {
	if w.place == nil {
		return
	}
	l := ws.lines[w.Event]
	l.Remove(w.place)
	if w.place = nil; l.Len() == 0 {
		if delete(ws.lines, w.Event); !listener.closed.Load() {
			w.Event.wanted(listener.slot).CompareAndSwap(w.Event.tag(), 0)
		}
	}
}

// dispatchTurns wakes a goroutine for each new turn, and one more. The caller holds ws.mu.
func (ws *waiters) dispatchTurns(listener *Endpoint) {
	for event, l := range ws.lines {
		count := announce(event, l.turns, listener)
		if count == l.seen {
			continue
		}
		for n := (count-l.seen)/2 + 1; n > 0 && l.Len() > 0; n-- {
			ws.wake(l.Front().Value.(*Waiter), listener)
		}
		l.seen = count
	}
}
