package store

import (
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
	clock  journal.CoarseClock
	window uint64
	since  time.Duration
	owners map[Owner]struct{}
}

// refresh opens a new window if the last is over, and reports whether it did.
func (l *livenessCache) refresh() bool {
	t := l.clock.Now()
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
	if tx.s.private { // the files are not its own to remove
		return true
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

// Supervise has other handles sweep within a second or so of this one's death or Close. A
// transaction calls it when it leaves work that must not wait for the next sweep.
func (tx *Tx) Supervise() { tx.s.j.Supervise() }

// WasClosed reports whether a handle that is no longer alive was closed in good order, but
// could not clean up after itself. Its users did not fail.
func (tx *Tx) WasClosed(o Owner) bool { return tx.s.j.WasClosed(o) }

// A Tether is an [Owner] that lives on in the processes that inherit its file.
type Tether = journal.Tether

// NewTether returns a living owner that is independent of the handle. The caller ends
// it with Cut.
func (tx *Tx) NewTether() (*Tether, error) { return tx.s.j.NewTether() }
