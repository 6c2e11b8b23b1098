package store

import (
	"cmp"
	"context"
	"errors"
	"runtime/debug"
	"time"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
)

// Sweep removes the data, slots and files of dead owners, in slices. It returns the total
// that the systems' Sweep hooks report.
func (s *Store) Sweep(ctx context.Context) (found int, err error) {
	if s.reader != nil {
		return 0, ErrReadOnly
	}
	defer s.catch(&err, debug.SetPanicOnFault(true))
	dead, _ := s.j.Dead(false)
	systems := s.registered()
	var full error // what a full disk prevents is left for a later sweep
	for _, system := range systems {
		if system.Sweep == nil {
			continue
		}
		n, err := system.Sweep(ctx)
		if found += n; dberr.IsDiskFull(err) {
			full = err
		} else if err != nil {
			return found, err
		}
	}
	if err := cmp.Or(s.sweepSlots(ctx), s.sweepPins(ctx)); err != nil && !dberr.IsDiskFull(err) {
		return found, err
	}
	if len(dead) > 0 && !s.private { // the dead may have had spare files
		s.hub.RemoveOrphans(s.j.Slots)
	}
	if s.removeAbandonedCompaction(); full == nil && len(systems) > 0 {
		s.j.Forget(dead)
	}
	return found, nil
}

func (s *Store) sweepSlots(ctx context.Context) error {
	next := 0
	return s.View(ctx, func(tx *Tx) error {
		for slots := s.j.Slots(); next < len(slots); next++ {
			if tx.OverBudget() {
				return tx.Continue()
			}
			if addr, used := wake.AddressAt(slots, uint32(next)); used {
				tx.RemoveIfDead(Address(addr))
			}
		}
		return nil
	})
}

// SweepAtOpen is Sweep for a handle that has just been opened and has its systems. It does
// nothing unless a handle has died, and leaves the rest of a long sweep to the background.
func (s *Store) SweepAtOpen() (found int, err error) {
	if s.reader != nil {
		return 0, s.reader.use(context.Background(), func(*Store) error { return nil })
	}
	defer s.catch(&err, debug.SetPanicOnFault(true))
	if dead, complete := s.j.Dead(false); !s.openedAlone && complete && len(dead) == 0 {
		return 0, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), openSweepTimeout)
	defer cancel()
	if found, err = s.Sweep(ctx); errors.Is(err, context.DeadlineExceeded) {
		s.sweepSoon()
		return found, nil
	}
	return found, err
}

// openSweepTimeout is how long Open works on what the dead have left.
const openSweepTimeout = time.Second

// sweepSoon starts a sweep in the background, unless one is running or has just run.
func (s *Store) sweepSoon() {
	if journal.Now() < time.Duration(s.nextSweep.Load()) || s.private || s.sweeping.Swap(true) {
		return
	}
	s.Go(func(ctx context.Context) {
		_, _ = s.Sweep(ctx) // a later one tries again
		s.nextSweep.Store(int64(journal.Now() + s.opts.MaintenanceInterval/2))
		s.sweeping.Store(false)
	})
}

// Collect is Sweep, and also searches the folder for files that nothing refers to.
func (s *Store) Collect(ctx context.Context) (found int, err error) {
	defer s.catch(&err, debug.SetPanicOnFault(true))
	if found, err = s.Sweep(ctx); err == nil {
		s.hub.RemoveOrphans(s.j.Slots)
	}
	return found, err
}
