package filelock

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/lock"
)

var errRemoved = fmt.Errorf("%w: its slot was removed", lock.ErrLost)

// fileHold is the [engine.Hold] on a database file.
type fileHold struct {
	engine   *Engine
	key      key
	slot     int
	token    uint64
	tethered atomic.Bool
	shortKey [28]byte // holds the key, unless that is longer

	// The versions of the two buckets after a slot was taken without waiting, or zeros. While
	// both last, the holder's row is as it was written, and nobody waits.
	holdersVersion, waitersVersion uint64
}

func (h *fileHold) Slot() int     { return h.slot }
func (h *fileHold) Token() uint64 { return h.token }

func (h *fileHold) Expiry() time.Time { return time.Time{} }

// row returns the holder's row, unless it is gone.
func (h *fileHold) row(tx *store.Tx) (holder, bool) {
	row, ok := parseHolder(uint64(h.slot), tx.Get(holdersBucket, h.key.row(uint64(h.slot))))
	return row, ok && row.token == h.token
}

func (h *fileHold) verify(tx *store.Tx) error {
	switch row, ok := h.row(tx); {
	case h.engine.closed.Load():
		return store.ErrClosed
	case !ok:
		return lock.ErrReleased
	case row.removed:
		return errRemoved
	}
	return nil
}

// asLoss wraps in lock.ErrLost the errors that mean that the handle has lost all its
// locks.
func asLoss(err error) error {
	if errors.Is(err, store.ErrClosed) || errors.Is(err, store.ErrLost) {
		return fmt.Errorf("%w: %w", lock.ErrLost, err)
	}
	return err
}

func (h *fileHold) Verify(ctx context.Context) error {
	return asLoss(h.engine.store.View(ctx, h.verify))
}

func (h *fileHold) Watch(ctx context.Context) error {
	for {
		err := h.engine.store.View(ctx, func(tx *store.Tx) error {
			if err := h.verify(tx); err != nil {
				return err
			}
			return tx.Wait(store.Wait{Event: h.key.removalEvent()})
		})
		switch {
		case ctx.Err() != nil, errors.Is(err, lock.ErrLost):
			return err
		case !errors.Is(err, store.ErrBusy): // unable to watch, the holder must assume the worst
			return fmt.Errorf("%w: %w", lock.ErrLost, err)
		}
	}
}

func (h *fileHold) Tether(ctx context.Context) (file *os.File, err error) {
	e := h.engine
	h.tethered.Store(true)
	err = e.store.Update(ctx, func(tx *store.Tx) (err error) {
		e.mu.Lock()
		defer e.mu.Unlock()
		if err := h.verify(tx); err != nil {
			return err
		}
		tether := e.tethers[h]
		if tether == nil {
			if tether, err = tx.NewTether(); err != nil {
				return err
			}
			e.tethers[h] = tether
		}
		row, _ := h.row(tx)
		row.tether, file = tether.Owner, tether.File
		h.key.putHolder(tx, row)
		return nil
	})
	if err != nil {
		return nil, asLoss(err)
	}
	return file, nil
}

func (h *fileHold) Release(ctx context.Context) error {
	err := h.engine.store.CleanUp(ctx, h.release)
	if e := h.engine; h.tethered.Load() {
		e.mu.Lock()
		defer e.mu.Unlock()
		if tether := e.tethers[h]; tether != nil {
			tether.Cut()
			delete(e.tethers, h)
		}
	}
	return err
}

func (h *fileHold) release(tx *store.Tx) error {
	if h.holdersVersion != 0 && h.holdersVersion == tx.Version(holdersBucket) && h.waitersVersion == tx.Version(waitersBucket) {
		h.key.handTo(tx, holder{slot: h.slot, ticket: h.token}, waiter{})
		return nil
	}
	if row, ok := h.row(tx); ok {
		return h.key.handOn(tx, row)
	}
	return nil
}
