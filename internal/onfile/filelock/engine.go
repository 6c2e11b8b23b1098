// Package filelock implements mutexes and semaphores on a database file. Each Acquire
// takes a ticket, which is a rising number, and waiters get slots in ticket order.
package filelock

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"
	"time"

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
	s.Register(store.System{Sweep: s.SweepWhole(sweep), Check: check})
	return &Engine{store: s, limits: s.Limits(), tethers: map[*fileHold]*store.Tether{}}
}

// An acquisition is the state of one Acquire, which may take several transactions.
type acquisition struct {
	*fileHold
	wait            bool
	ticket          uint64 // 0 until the caller waits or has a slot
	maybeRolledBack bool   // an error may have undone the transaction that took the ticket
	refusal         error  // returned after the transaction, so that the transaction still commits
}

// Acquire implements [engine.Locks].
func (e *Engine) Acquire(ctx context.Context, id engine.LockID, wait bool) (engine.Hold, error) {
	if err := e.limits.CheckName(id.Name); err != nil {
		return nil, err
	}
	if !e.used.Load() {
		e.used.Store(true)
	}
	a := acquisition{fileHold: &fileHold{engine: e, key: keyOf(id)}, wait: wait}
	err := e.store.Update(ctx, a.step)
	for wait && a.ticket != 0 && errors.Is(err, store.ErrBusy) { // retry, to keep the place in the queue
		a.maybeRolledBack = true
		err = e.store.Update(ctx, a.step)
	}
	if k, ticket := a.key, a.ticket; err != nil && ticket != 0 {
		_ = e.store.CleanUpBriefly(func(tx *store.Tx) error {
			k.cancelTicket(tx, ticket)
			return nil
		})
	}
	if err = cmp.Or(err, a.refusal); err != nil {
		return nil, err
	}
	return a.fileHold, nil
}

func (a *acquisition) step(tx *store.Tx) error {
	switch {
	case a.engine.closed.Load():
		return store.ErrClosed
	case a.ticket == 0:
		return a.enqueue(tx)
	}
	return a.recheck(tx)
}

// enqueue takes a ticket, and with it a free slot or else a place among the waiters.
func (a *acquisition) enqueue(tx *store.Tx) error {
	k := a.key
	slots, exists := k.slots(tx)
	if !exists {
		return lock.ErrNotFound
	}
	slot := k.freeSlot(tx, 0, slots)
	if slot < 0 && k.releaseDead(tx) > 0 {
		slot = k.freeSlot(tx, 0, slots)
	}
	if slot < 0 && !a.wait {
		a.refusal = lock.ErrNoSlot
		return nil
	}
	// No NextID may follow this one: it could restart the transaction.
	a.ticket = tx.NextID(1)
	now := time.Now().UnixNano()
	if slot < 0 {
		k.putWaiter(tx, waiter{ticket: a.ticket, owner: tx.Self(), since: now})
		return a.sleep(tx)
	}
	a.slot, a.token = slot, a.ticket
	k.putHolder(tx, holder{slot: slot, owner: tx.Self(), token: a.token, ticket: a.ticket, since: now})
	return nil
}

// recheck runs after each wake-up. It accepts the slot granted to the ticket, or waits
// again.
func (a *acquisition) recheck(tx *store.Tx) error {
	k := a.key
	queued := func() bool { return tx.Get(waitersBucket, k.row(a.ticket)) != nil }
	if queued() && (k.releaseDead(tx) == 0 || queued()) {
		return a.sleep(tx)
	}
	h, ok := k.granted(tx, a.ticket)
	if ok && !h.removed {
		a.slot, a.token = h.slot, h.token
		return nil
	}
	if !ok && a.maybeRolledBack {
		a.ticket, a.maybeRolledBack = 0, false
		return a.enqueue(tx)
	}
	if ok { // the slot was removed before its holder knew of it
		k.removeHolder(tx, h)
		if _, exists := k.slots(tx); exists {
			k.putWaiter(tx, waiter{ticket: a.ticket, owner: tx.Self(), since: h.since})
			k.grantSlots(tx)
			return a.recheck(tx)
		}
	}
	a.refusal = lock.ErrNotFound
	return nil
}

func (a *acquisition) sleep(tx *store.Tx) error {
	return tx.Wait(store.Wait{Event: ticketEvent(a.ticket), Owners: a.key.blockers(tx, a.ticket)})
}

// updateSemaphore runs fn as a transaction on a semaphore.
func (e *Engine) updateSemaphore(ctx context.Context, name string, fn func(*store.Tx, key) error) error {
	if err := e.limits.CheckName(name); err != nil {
		return err
	}
	k := keyOf(engine.LockID{Kind: engine.KindSemaphore, Name: name})
	return e.store.Update(ctx, func(tx *store.Tx) error { return fn(tx, k) })
}

// SetSlots implements [engine.Locks].
func (e *Engine) SetSlots(ctx context.Context, name string, slots int, creation engine.Creation) error {
	return e.updateSemaphore(ctx, name, func(tx *store.Tx, k key) error {
		switch _, exists := k.slots(tx); {
		case exists && creation == engine.MustCreate:
			return lock.ErrExists
		case !exists && creation == engine.MustExist:
			return lock.ErrNotFound
		}
		tx.Put(semaphoresBucket, k, binary.AppendUvarint(nil, uint64(slots)))
		k.removeSlots(tx, slots)
		k.grantSlots(tx)
		return nil
	})
}

// Delete implements [engine.Locks].
func (e *Engine) Delete(ctx context.Context, name string) error {
	return e.updateSemaphore(ctx, name, func(tx *store.Tx, k key) error {
		if _, exists := k.slots(tx); !exists {
			return lock.ErrNotFound
		}
		tx.Delete(semaphoresBucket, k)
		k.removeSlots(tx, 0)
		for w := range k.waiters(tx) {
			k.removeWaiter(tx, w.ticket)
		}
		return nil
	})
}

// Drain implements [engine.Locks].
func (e *Engine) Drain(ctx context.Context, name string) error {
	return e.updateSemaphore(ctx, name, func(tx *store.Tx, k key) error {
		k.releaseDead(tx)
		var owners []store.Owner
		for h := range k.holders(tx) {
			if h.removed {
				owners = append(owners, cmp.Or(h.liveOwner(tx), h.owner))
			}
		}
		if owners == nil {
			return nil
		}
		return tx.Wait(store.Wait{Event: k.removalEvent(), Owners: owners})
	})
}

// Close implements [engine.Locks].
func (e *Engine) Close() error {
	if e.closed.Swap(true) || !e.used.Load() {
		return nil
	}
	// If the cleanup fails, a later sweep removes the rows.
	_ = e.store.CleanUpBriefly(releaseAll)
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, tether := range e.tethers {
		tether.Cut()
	}
	clear(e.tethers)
	return nil
}
