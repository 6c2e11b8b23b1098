// Package filelock implements mutexes and semaphores on a database file. Each Acquire
// takes a ticket, which is a rising number, and waiters get slots in ticket order.
package filelock

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/lock"
)

// An Engine is the [engine.Locks] on a database file.
type Engine struct {
	store  *store.Store
	limits store.Limits

	// Acquire sets used and then reads closed. Close sets closed and then reads used. So
	// either Close releases the lock, or it is never taken.
	used, closed atomic.Bool

	mu      sync.Mutex // guards tethers
	tethers map[*fileHold]*store.Tether
}

// New registers the system with a store, and returns its engine.
func New(s *store.Store) *Engine {
	e := &Engine{store: s, limits: s.Limits(), tethers: map[*fileHold]*store.Tether{}}
	s.Register(store.System{Sweep: e.sweep, Check: check})
	return e
}

// An acquisition is the state of one Acquire, which may take several transactions.
type acquisition struct {
	*fileHold
	wait            bool
	slots           int    // of a transient semaphore, and otherwise 0
	ticket          uint64 // 0 until the caller waits or has a slot
	maybeRolledBack bool   // an error may have undone the transaction that took the ticket
	refusal         error  // returned after the transaction, so that the transaction still commits

	survey   survey
	blockers []store.Owner // found by the survey so far
}

// Acquire implements [engine.Locks].
func (e *Engine) Acquire(ctx context.Context, id engine.LockID, wait bool) (engine.Hold, error) {
	if err := e.limits.CheckName(id.Name); err != nil {
		return nil, err
	}
	if !e.used.Load() {
		e.used.Store(true)
	}
	a := acquisition{fileHold: &fileHold{engine: e}, wait: wait, slots: id.Slots}
	a.key = appendKey(a.shortKey[:0], id)
	err := e.store.Update(ctx, a.step)
	for wait && a.ticket != 0 && errors.Is(err, store.ErrBusy) { // retry, to keep the place in the queue
		a.maybeRolledBack = true
		err = e.store.Update(ctx, a.step)
	}
	if k, ticket := a.key, a.ticket; err != nil && ticket != 0 {
		_ = e.store.CleanUpBriefly(func(tx *store.Tx) error { return k.cancelTicket(tx, ticket) })
	}
	if err = cmp.Or(err, a.refusal); err != nil {
		return nil, err
	}
	return a.fileHold, nil
}

func (a *acquisition) step(tx *store.Tx) error {
	if a.engine.closed.Load() {
		return store.ErrClosed
	}
	switch s, err := a.key.settled(tx); {
	case err != nil:
		return err
	case a.ticket == 0:
		return a.enqueue(tx, s)
	default:
		return a.recheck(tx, s)
	}
}

// enqueue takes a ticket, and with it a free slot or else a place among the waiters.
func (a *acquisition) enqueue(tx *store.Tx, s shape) error {
	if err := admitHolder(tx); err != nil {
		return err
	}
	k := a.key
	switch {
	case !s.exists && a.slots == 0:
		return lock.ErrNotFound
	case !s.exists:
		s = shape{exists: true, slots: a.slots}
		k.putShape(tx, s)
	case a.slots != 0 && a.slots != s.slots:
		return a.refuseUnlessDead(tx, fmt.Errorf("%w: %d, not %d", lock.ErrMismatch, s.slots, a.slots))
	}
	slot, err := k.freeSlot(tx, &s)
	if err != nil {
		return err
	}
	if slot < 0 && !a.wait {
		return a.refuseUnlessDead(tx, lock.ErrNoSlot)
	}
	a.ticket, a.survey = tx.NextID(1), survey{}
	now := tx.Now().UnixNano()
	if slot < 0 {
		k.putWaiter(tx, waiter{ticket: a.ticket, owner: tx.Self(), since: now})
		tx.Commit() // a later NextID could restart the transaction
		return a.sleep(tx)
	}
	a.slot, a.token = slot, a.ticket
	k.occupy(tx, s, holder{slot: slot, owner: tx.Self(), token: a.token, ticket: a.ticket, since: now})
	a.holdersVersion, a.waitersVersion = tx.Version(holdersBucket), tx.Version(waitersBucket)
	return nil
}

// admitHolder returns what Tx.Admit does, if so many slots are held that more could use up the
// reserve of a full disk.
func admitHolder(tx *store.Tx) error {
	if !tx.ReserveIsLow() {
		return nil
	}
	var held uint64
	for range tx.Scan(holdersBucket, nil) {
		if held++; !tx.MayHold(held) {
			return tx.Admit(0)
		}
	}
	return nil
}

// refuseUnlessDead refuses the acquisition. But if it finds dead holders, it removes them and has
// the transaction run again.
func (a *acquisition) refuseUnlessDead(tx *store.Tx, refusal error) error {
	err := walkRows(tx, &a.survey.holders, holdersBucket, a.key, parseHolder, func(k key, h holder) error {
		if h.liveOwner(tx) == 0 {
			return k.handOn(tx, h)
		}
		return nil
	})
	if err == nil {
		a.refusal = refusal
	}
	return err
}

// recheck runs after each wake-up. It accepts the slot granted to the ticket, or waits
// again.
func (a *acquisition) recheck(tx *store.Tx, s shape) error {
	k := a.key
	if tx.Get(waitersBucket, k.row(a.ticket)) != nil {
		return a.sleep(tx)
	}
	a.survey, a.blockers = survey{}, nil
	switch h, ok := k.granted(tx, a.ticket); {
	case ok && !h.removed:
		a.slot, a.token = h.slot, h.token
		return nil
	case ok: // the slot was removed before its holder knew of it
		return a.requeue(tx, s, h)
	case a.maybeRolledBack:
		a.ticket, a.maybeRolledBack = 0, false
		return a.enqueue(tx, s)
	}
	a.refusal = lock.ErrNotFound
	return nil
}

// requeue gives up a slot that was removed, and takes the ticket's old place among the waiters.
func (a *acquisition) requeue(tx *store.Tx, s shape, h holder) error {
	k := a.key
	if s.exists { // as a change, which leaves the slots for carryOut to grant in order
		s.change, s.unmarked = resizing, lock.MaxSlots
		k.putShape(tx, s)
	}
	if err := k.handOn(tx, h); err != nil {
		return err
	}
	if !s.exists {
		a.refusal = lock.ErrNotFound
		return nil
	}
	k.putWaiter(tx, waiter{ticket: a.ticket, owner: tx.Self(), since: h.since})
	return tx.Continue()
}

// sleep removes the dead from the lock, and waits for a slot or for the death of a blocker.
// The blockers are the holders, and the earlier waiters, which can become holders without
// waking this one. No later waiter can get a slot first, so the set stays valid for the whole
// wait.
func (a *acquisition) sleep(tx *store.Tx) error {
	block := func(owner store.Owner) {
		if i, found := slices.BinarySearch(a.blockers, owner); !found {
			a.blockers = slices.Insert(a.blockers, i, owner)
		}
	}
	err := a.survey.run(tx, a.key, func(k key, w waiter) error {
		switch {
		case w.ticket >= a.ticket:
		case tx.Alive(w.owner):
			block(w.owner)
		default:
			k.removeWaiter(tx, w.ticket)
		}
		return nil
	}, func(k key, h holder) error {
		owner := h.liveOwner(tx)
		if owner == 0 {
			return k.handOn(tx, h)
		}
		block(owner)
		return nil
	})
	if err != nil {
		return err
	}
	w := store.Wait{Event: ticketEvent(a.ticket), Owners: a.blockers}
	a.survey, a.blockers = survey{}, nil
	return tx.Wait(w)
}

func semaphoreKey(name string) key {
	return keyOf(engine.LockID{Kind: engine.KindSemaphore, Name: name})
}

// change changes a semaphore to the shape that decide makes of its present one.
func (e *Engine) change(ctx context.Context, name string, decide func(*store.Tx, *shape) error) error {
	if err := e.limits.CheckName(name); err != nil {
		return err
	}
	k, decided := semaphoreKey(name), false
	finish := func(tx *store.Tx) error {
		_, err := k.settled(tx)
		return err
	}
	err := e.store.Update(ctx, func(tx *store.Tx) error {
		s, err := k.settled(tx)
		if err != nil || decided {
			return err
		}
		if err := decide(tx, &s); err != nil || k.carryOut(tx, s) {
			return err
		}
		tx.Supervise()
		tx.Commit()
		decided = true
		return tx.Continue()
	})
	if err != nil && decided {
		_ = e.store.CleanUpBriefly(finish) // it goes on trying by itself
		return nil
	}
	return err
}

// SetSlots implements [engine.Locks].
func (e *Engine) SetSlots(ctx context.Context, name string, slots int, creation engine.Creation) error {
	return e.change(ctx, name, func(tx *store.Tx, s *shape) error {
		s.slots, s.change, s.unmarked = slots, resizing, slots
		switch {
		case s.exists && creation == engine.MustCreate:
			return lock.ErrExists
		case s.exists:
			return nil
		case creation == engine.MustExist:
			return lock.ErrNotFound
		}
		return tx.Admit(len(name))
	})
}

// Delete implements [engine.Locks].
func (e *Engine) Delete(ctx context.Context, name string) error {
	return e.change(ctx, name, func(_ *store.Tx, s *shape) error {
		if !s.exists {
			return lock.ErrNotFound
		}
		*s = shape{change: deleting}
		return nil
	})
}

// Drain implements [engine.Locks].
func (e *Engine) Drain(ctx context.Context, name string) error {
	if err := e.limits.CheckName(name); err != nil {
		return err
	}
	var walk store.Walk
	k, waited := semaphoreKey(name), false
	return e.store.Update(ctx, func(tx *store.Tx) error {
		if _, err := k.settled(tx); err != nil {
			return err
		}
		err := walkRows(tx, &walk, holdersBucket, k, parseHolder, func(k key, h holder) error {
			switch owner := h.liveOwner(tx); {
			case owner == 0:
				return k.handOn(tx, h)
			case h.removed:
				waited = true
				return tx.Wait(store.Wait{Event: k.removalEvent(), Owners: []store.Owner{owner}})
			}
			return nil
		})
		if err == nil && waited { // earlier slots may have been removed meanwhile
			walk, waited = store.Walk{}, false
			return tx.Continue()
		}
		return err
	})
}

// Close implements [engine.Locks].
func (e *Engine) Close() error {
	if e.closed.Swap(true) || !e.used.Load() {
		return nil
	}
	// If the cleanup fails, a later sweep removes the rows.
	_ = e.store.CleanUpBriefly(releaseAll())
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, tether := range e.tethers {
		tether.Cut()
	}
	clear(e.tethers)
	return nil
}
