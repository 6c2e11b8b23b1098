package store

import (
	"context"
	"errors"
	"os"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// An Event is something that transactions wait for. It is a hash, so a wait may
// end for another event's sake; the transaction then just looks again.
//
// Its word in the journal counts notifications, and the lowest bit says that
// someone may be asleep on it.
type Event uint32

// EventOf returns the event with a name, which is the same in every process.
func EventOf(kind, name string) Event {
	h := hash(hash(fnvBasis, kind), name)
	return Event(h ^ h>>16)
}

// flag is the event's bit in a slot. Bit 0 is for inboxes.
func (e Event) flag() uint32 { return 2 << (e % 16) }

// A Wait ends at whichever comes first.
type Wait struct {
	Event  Event     // is notified
	Until  time.Time // passes, unless it is zero
	Owners []Owner   // one of them dies; noticed within ownerPoll
}

// ownerPoll is how often a wait probes its owners: a death sends no signal.
const ownerPoll = 40 * time.Millisecond

var errWait = errors.New("wait")

// Wait returns a special error. When the function given to Update returns it,
// the transaction commits, waits for w, and runs again from the start. The wait
// also ends, with an error, when Update's context ends or the handle is closed.
func (tx *Tx) Wait(w Wait) error {
	word := tx.s.j.Event(uint32(w.Event))
	tx.outcome.wait = &waiter{Wait: w, word: word, seen: word.Load() &^ 1}
	return errWait
}

// Notify ends the waits for event, in all processes.
func (tx *Tx) Notify(event Event) {
	// Counting before the commit is safe, since waiters look under the lock, and
	// means that no commit is ever missing its count.
	tx.s.j.Event(uint32(event)).Add(2)
	tx.events = appendOnce(tx.events, event)
}

// signal is Notify outside a transaction.
func (s *Store) signal(event Event) {
	s.j.Event(uint32(event)).Add(2)
	if rings := s.rouse(event, nil); rings != nil {
		s.ring(rings)
	}
}

// rouse adds the slots asleep on event to rings, and clears their flags.
func (s *Store) rouse(event Event, rings *[]uint32) *[]uint32 {
	word := s.j.Event(uint32(event))
	if word.Load()&1 == 0 {
		return rings
	}
	word.And(^uint32(1))
	slots := s.j.Slots()
	for i := range slots {
		if flags := &slots[i].Asleep; flags.Load()&event.flag() != 0 && flags.Swap(0) != 0 {
			rings = addRing(rings, uint32(i))
		}
	}
	return rings
}

type waiter struct {
	Wait
	word  *atomic.Uint32
	seen  uint32
	due   bool // there is no need to wait at all
	woken chan struct{}
}

func (w *waiter) notified() bool { return w.word.Load()&^1 != w.seen }

// arm asks for a wake-up at bell, and reports whether it was in time.
func (w *waiter) arm(bell *post) bool {
	if w.notified() {
		return false
	}
	bell.slot.Asleep.Or(w.Event.flag())
	return w.word.Or(1)&^1 == w.seen
}

// waiters are the goroutines of a handle that are asleep in a [Wait]. They share
// one post, the bell, and one goroutine that listens to it.
type waiters struct {
	spinners [64]spinner
	bell     atomic.Pointer[post] // set under the write lock, once

	mu     sync.Mutex // guards asleep
	asleep map[*waiter]struct{}
}

func (s *Store) await(ctx context.Context, w *waiter) error {
	ws := &s.waiters
	if w.due || ws.spinners[int(w.Event)%len(ws.spinners)].spin(w.notified) {
		return nil
	}
	bell, err := s.bell(ctx)
	if err != nil {
		return err
	}
	if !ws.add(w, bell) {
		return nil
	}
	defer ws.remove(w)
	var expired, poll <-chan time.Time
	if !w.Until.IsZero() {
		expired = time.After(time.Until(w.Until))
	}
	if slices.ContainsFunc(w.Owners, func(o Owner) bool { return o != s.Self() }) {
		poll = time.Tick(ownerPoll)
	}
	for {
		select {
		case <-w.woken:
			return nil
		case <-expired:
			return nil
		case <-poll:
			if slices.ContainsFunc(w.Owners, func(o Owner) bool { return !s.j.Alive(o) }) {
				return nil
			}
		case <-ctx.Done():
			return ctx.Err()
		case <-bell.done:
			if err := s.usable(); err != nil {
				return err
			}
			return ErrClosed
		}
	}
}

func (s *Store) bell(ctx context.Context) (*post, error) {
	ws := &s.waiters
	if bell := ws.bell.Load(); bell != nil {
		return bell, nil
	}
	err := s.View(ctx, func(tx *Tx) error {
		if ws.bell.Load() == nil {
			bell := new(post)
			bell.open(tx, ws.overdue)
			ws.bell.Store(bell)
			s.background.Go(func() { _ = s.listen(bell) })
		}
		return nil
	})
	return ws.bell.Load(), err
}

// listen passes the bell's wake-ups on to the goroutines that they are for.
func (s *Store) listen(bell *post) (err error) {
	defer s.catch(&err, debug.SetPanicOnFault(true))
	for !bell.closed.Load() {
		sleeper := bell.fifo.Load()
		s.waiters.dispatch(bell, s.usable() != nil)
		if err := sleeper.Wait(time.Time{}); err != nil && !errors.Is(err, os.ErrClosed) {
			return errors.Join(err, bell.close())
		}
	}
	return nil
}

func (ws *waiters) add(w *waiter, bell *post) bool {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if ws.asleep == nil {
		ws.asleep = map[*waiter]struct{}{}
	}
	if !w.arm(bell) {
		return false
	}
	w.woken = make(chan struct{})
	ws.asleep[w] = struct{}{}
	return true
}

func (ws *waiters) remove(w *waiter) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	delete(ws.asleep, w)
}

func (ws *waiters) dispatch(bell *post, all bool) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for w := range ws.asleep {
		if all || !w.arm(bell) {
			close(w.woken)
			delete(ws.asleep, w)
		}
	}
}

// overdue is true while anyone sleeps: a process that died after clearing the
// bell's flags has disarmed every waiter, not only the one that it meant to wake.
func (ws *waiters) overdue() bool {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	return len(ws.asleep) > 0
}
