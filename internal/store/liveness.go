package store

import (
	"context"
	"os"
	"time"

	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// An Owner names a handle in any process. It may be stored: it is alive until
// that handle is closed or its process ends, and never again.
type Owner = journal.Owner

// probeReuse is how long the answer "alive" is cached. Asking the kernel at every
// message would cost several times as much as the message itself.
const probeReuse = 100 * time.Microsecond

// A livenessCache holds the owners found alive in the current window of probeReuse.
type livenessCache struct {
	window uint64
	since  time.Duration
	owners map[Owner]struct{}
}

// refresh opens a new window if the last is over, and reports whether it did.
func (l *livenessCache) refresh() bool {
	t := journal.Now()
	if l.window != 0 && t-l.since < probeReuse {
		return false
	}
	if l.owners == nil {
		l.owners = map[Owner]struct{}{}
	}
	clear(l.owners)
	l.window, l.since = l.window+1, t
	return true
}

// has reports whether o is alive, and asks the kernel unless o is cached.
func (l *livenessCache) has(j *journal.Journal, o Owner) bool {
	if _, ok := l.owners[o]; ok {
		return true
	}
	if !j.Alive(o) {
		return false
	}
	l.owners[o] = struct{}{}
	return true
}

// Self returns the [Owner] that names this handle.
func (tx *Tx) Self() Owner { return tx.s.j.Self() }

// Alive reports whether a handle is still open. A stopped process is alive.
func (tx *Tx) Alive(o Owner) bool {
	if o == tx.Self() {
		return true
	}
	tx.s.liveness.refresh()
	return tx.s.liveness.has(tx.s.j, o)
}

// RemoveIfDead reports whether the reader at addr has closed or died, and if so
// removes its files and frees its slot. A reader whose handle is alive counts as
// alive. Otherwise the reader's own lock file decides.
func (tx *Tx) RemoveIfDead(addr Address) bool {
	slot := wake.Address(addr).LiveSlot(tx.s.j.Slots())
	if slot != nil && tx.Alive(Owner(slot.Owner.Load())) {
		return false
	}
	failpoint.Hit("sweep.found")
	dead := tx.s.hub.RemoveFilesIfDead(addr.ID)
	failpoint.Hit("sweep.unlinked")
	if slot == nil {
		return true
	}
	if dead {
		slot.ID[0].Store(0)
	}
	return dead
}

// Sweep removes the data, slots and files of dead owners. It returns the total that
// the systems' Sweep hooks report.
func (s *Store) Sweep(ctx context.Context) (found int, err error) {
	// View, so that a sweep that finds nothing needs no room in the journal.
	err = s.View(ctx, func(tx *Tx) error {
		found = 0
		for _, system := range s.systems {
			if system.Sweep != nil {
				found += system.Sweep(tx)
			}
		}
		for i := range s.j.Slots() {
			if addr, used := wake.AddressAt(s.j.Slots(), uint32(i)); used {
				tx.RemoveIfDead(Address(addr))
			}
		}
		_ = os.Remove(s.sibling(compactSuffix)) // stale: a running Compact holds the write lock
		return nil
	})
	return found, err
}

// Collect is Sweep, and also searches the folder for files that nothing refers to.
func (s *Store) Collect(ctx context.Context) (int, error) {
	found, err := s.Sweep(ctx)
	if err != nil {
		return found, err
	}
	// Lock files are created and locked under the write lock, so holding it keeps a
	// new one from being taken for an orphan.
	return found, s.View(ctx, func(*Tx) error {
		s.hub.RemoveOrphans(s.j.Slots())
		return nil
	})
}

// A Tether is an [Owner] that lives on in the processes that inherit its file.
type Tether = journal.Tether

// NewTether returns a living owner that is independent of the handle. The caller ends
// it with Cut.
func (tx *Tx) NewTether() (*Tether, error) { return tx.s.j.NewTether() }
