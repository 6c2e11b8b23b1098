package store

import (
	"context"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/store/wake"
)

// An Event is something that transactions wait for. It is a hash, so a wait may end
// because of another event; the transaction then runs again and waits again.
type Event = wake.Event

// EventOf returns the event with a name, which is the same in every process.
func EventOf(kind, name string) Event { return wake.EventOf(kind, name) }

// A Wait says what ends a [Tx.Wait]: an event, a time or the death of an owner.
type Wait = wake.Wait

// Wait returns a special error. When the function given to Update returns it,
// the transaction commits, waits for w, and runs again from the start. The wait
// also ends, with an error, when Update's context ends or the handle is closed.
func (tx *Tx) Wait(w Wait) error {
	tx.outcome.wait = tx.s.hub.NewWaiter(w)
	tx.outcome.next = stepWait
	return errAgain
}

// Notify ends the waits for event, in all processes.
func (tx *Tx) Notify(event Event) {
	// Counting before the commit is safe, because waiters read the data under the
	// write lock. A process that dies after its commit has then already counted.
	tx.s.hub.Count(event)
	tx.events = index.AppendOnce(tx.events, event)
}

// NotifyOne is Notify for work that any one waiter can do. It ends only a few of the waits
// for event, and none that is Busy. A transaction that takes work and leaves some calls it
// again. If a call fails or is cancelled after it has waited, the store wakes others for it.
func (tx *Tx) NotifyOne(event Event) {
	tx.s.hub.CountOne(event)
	tx.turns = index.AppendOnce(tx.turns, event)
}

// await blocks until w ends. The caller does not hold the write lock.
func (s *Store) await(ctx context.Context, w *wake.Waiter) error {
	if s.private {
		RunWaitHook(ctx)
		return errMustPoll
	}
	if s.hub.Spin(w) {
		return nil
	}
	RunWaitHook(ctx)
	if !s.hub.HasListener() {
		err := s.View(ctx, func(*Tx) error {
			if !s.hub.HasListener() {
				dberr.Must(s.hub.OpenListener())
				s.background.Go(func() { _ = s.guard(s.hub.Listen) })
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	if s.ticker != nil { // only this handle's own tick can make up for a missed wake-up
		s.ticker.Hold()
		defer s.ticker.Release()
	}
	return s.hub.Sleep(ctx, w)
}
