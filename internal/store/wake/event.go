package wake

import (
	"container/list"
	"context"
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// An Event is something that transactions wait for. It is a hash, so a wait may
// end because of another event.
//
// Its word in the journal counts notifications, and the lowest bit says that
// someone may be asleep on it.
type Event uint32

// EventOf returns the event with a name, which is the same in every process.
func EventOf(kind, name string) Event {
	h := journal.Hash(kind, name)
	return Event(h ^ h>>16)
}

// flag is the event's bit in a slot. Bit 0 is for inboxes.
func (e Event) flag() uint32 { return 2 << (e % 16) }

// A Wait lists the conditions that end a wait. The first to occur ends it.
type Wait struct {
	Event  Event           // this event is notified
	Until  time.Time       // the host's clock reaches this time, unless it is zero
	Owners []journal.Owner // one of these owners dies; noticed within ownerPoll
	Busy   bool            // the waiter cannot take work now, so [Hub.CountOne] is not for it
}

// ownerPoll is how often a wait probes its owners: a death sends no signal.
const ownerPoll = 40 * time.Millisecond

// Count records a notification of event, which ends the waits that are spinning or
// about to sleep. Waking those that already sleep takes [Hub.Collect] and [Hub.Wake].
func (h *Hub) Count(event Event) { h.j.Event(uint32(event)).Add(2) }

// Signal notifies event and wakes its waiters at once. It needs no write lock.
func (h *Hub) Signal(event Event) {
	h.Count(event)
	if b := h.Collect(event, nil); b != nil {
		h.Wake(b)
	}
}

// Collect clears the flags of the slots asleep on event, adds those slots to b and
// returns the batch. The result is nil if b is nil and nobody sleeps.
func (h *Hub) Collect(event Event, b *Batch) *Batch {
	word := h.j.Event(uint32(event))
	if word.Load()&1 == 0 {
		return b
	}
	word.And(^uint32(1))
	slots := h.j.Slots()
	for i := range slots {
		if flags := &slots[i].Asleep; flags.Load()&event.flag() != 0 && flags.Swap(0) != 0 {
			b = b.Add(uint32(i))
		}
	}
	return b
}

// A Waiter is one goroutine's [Wait] in progress.
type Waiter struct {
	Wait
	word  *atomic.Uint32
	seen  uint32
	due   bool // there is no need to wait at all
	woken chan struct{}

	turns     *atomic.Uint32 // see turns.go
	seenTurns uint32
	place     *list.Element // in its event's line, while it sleeps
}

// NewWaiter starts a wait: any later notification of its event ends it. The caller
// holds the write lock.
func (h *Hub) NewWaiter(w Wait) *Waiter {
	word, turns := h.j.Event(uint32(w.Event)), h.turnsWord(w.Event)
	return &Waiter{Wait: w, word: word, seen: word.Load() &^ 1, turns: turns, seenTurns: turns.Load() &^ 1}
}

// End makes the wait return at once. Call it before [Hub.Spin].
func (w *Waiter) End() { w.due = true }

func (w *Waiter) notified() bool { return w.word.Load()&^1 != w.seen }

// arm asks notifiers to wake listener. It returns false if the event has been notified
// already.
func (w *Waiter) arm(listener *Endpoint) bool {
	if w.notified() {
		return false
	}
	listener.slot.Asleep.Or(w.Event.flag())
	return w.word.Or(1)&^1 == w.seen
}

// waiters are the goroutines of a handle that are in [Hub.Sleep]. They share one
// endpoint, the listener, which one goroutine reads in [Hub.Listen].
type waiters struct {
	spinners [64]spinner
	listener atomic.Pointer[Endpoint] // set under the write lock, once

	mu     sync.Mutex // guards asleep and lines
	asleep map[*Waiter]struct{}
	lines  map[Event]*line
}

// Spin reports whether w has ended already, or ends within a short spin.
func (h *Hub) Spin(w *Waiter) bool {
	spinners := &h.waiters.spinners
	return w.due || spinners[int(w.Event)%len(spinners)].spin(h.expectsAnswer(), func() bool { return w.notified() || w.hasTurn() })
}

// HasListener reports whether [Hub.OpenListener] has succeeded.
func (h *Hub) HasListener() bool { return h.waiters.listener.Load() != nil }

// OpenListener opens the endpoint that all of the handle's waiters share. The caller
// holds the write lock, and then runs [Hub.Listen] in a goroutine.
func (h *Hub) OpenListener() error {
	listener := new(Endpoint)
	if err := listener.Open(h, h.waiters.overdue); err != nil {
		return err
	}
	if err := listener.Repair(); err != nil {
		return errors.Join(err, listener.Close())
	}
	h.waiters.listener.Store(listener)
	return nil
}

// Listen passes the listener's wake-ups on to the waiters that they are for, until
// the listener is closed.
func (h *Hub) Listen() error {
	listener := h.waiters.listener.Load()
	for !listener.closed.Load() {
		sleeper := listener.fifo.Load()
		h.waiters.dispatch(listener, h.host.Usable() != nil)
		if err := sleeper.Wait(time.Time{}); err != nil && !errors.Is(err, os.ErrClosed) {
			return errors.Join(err, listener.Close())
		}
	}
	return nil
}

// HasWaiters reports whether any goroutine is in [Hub.Sleep].
func (h *Hub) HasWaiters() bool { return h.waiters.overdue() }

// Sleep blocks until w ends, ctx ends or the handle is closed. The hub has a listener.
func (h *Hub) Sleep(ctx context.Context, w *Waiter) error {
	ws := &h.waiters
	listener := ws.listener.Load()
	if !ws.add(w, listener) {
		return nil
	}
	defer ws.remove(w, listener)
	var expired, poll <-chan time.Time
	var moved <-chan struct{}
	switch clock := h.host.Clock; {
	case w.Until.IsZero():
	case clock.Manual(): // any move ends the wait, and the transaction sees for itself what is due
		if moved = clock.Moved(); !clock.Now().Before(w.Until) {
			return nil
		}
	default:
		expired = time.After(time.Until(w.Until))
	}
	if slices.ContainsFunc(w.Owners, func(o journal.Owner) bool { return o != h.j.Self() }) {
		poll = time.Tick(ownerPoll)
	}
	for {
		select {
		case <-w.woken:
			return nil
		case <-expired:
			return nil
		case <-moved:
			return nil
		case <-poll:
			if slices.ContainsFunc(w.Owners, func(o journal.Owner) bool { return !h.j.Alive(o) }) {
				return nil
			}
		case <-ctx.Done():
			return ctx.Err()
		case <-listener.done:
			if err := h.host.Usable(); err != nil {
				return err
			}
			return dberr.ErrClosed
		}
	}
}

func (ws *waiters) add(w *Waiter, listener *Endpoint) bool {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if ws.asleep == nil {
		ws.asleep, ws.lines = map[*Waiter]struct{}{}, map[Event]*line{}
	}
	if !w.arm(listener) || !ws.joinLine(w, listener) {
		return false
	}
	w.woken = make(chan struct{})
	ws.asleep[w] = struct{}{}
	return true
}

func (ws *waiters) remove(w *Waiter, listener *Endpoint) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	delete(ws.asleep, w)
	ws.leaveLine(w, listener)
}

// wake ends the sleep of w. The caller holds ws.mu.
func (ws *waiters) wake(w *Waiter, listener *Endpoint) {
	close(w.woken)
	delete(ws.asleep, w)
	ws.leaveLine(w, listener)
}

// dispatch wakes the waiters whose events have been notified, or all of them, and arms
// the others again.
func (ws *waiters) dispatch(listener *Endpoint, all bool) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for w := range ws.asleep {
		if all || !w.arm(listener) {
			ws.wake(w, listener)
		}
	}
	ws.dispatchTurns(listener)
}

// overdue reports whether any goroutine sleeps. A process that died after clearing the
// listener's flags has disarmed every waiter, so the maintenance tick must wake the
// listener to arm them again.
func (ws *waiters) overdue() bool {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	return len(ws.asleep) > 0
}
