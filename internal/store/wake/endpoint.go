package wake

import (
	"sync"
	"sync/atomic"

	"github.com/rlitego/rlite-go/fifo"
	"github.com/rlitego/rlite-go/gc"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// An Endpoint is where a goroutine sleeps until any process wakes it. It consists of a
// slot in the journal, a FIFO and a lock file. Call Open first; after that it is safe
// for concurrent use.
type Endpoint struct {
	hub  *Hub
	addr Address
	slot *journal.Slot
	// overdue reports whether the sleeper has work that no wake-up announced.
	overdue func() bool

	// sleepToken is held by the one goroutine that may use the slot's flag and sleep.
	// It also guards watched, the context whose end wakes the sleeper.
	sleepToken chan struct{}
	watched    <-chan struct{}
	unwatch    func() bool
	spinner    spinner
	sleeping   atomic.Bool   // Wait is past its spin
	parked     atomic.Bool   // a goroutine in Park has to be woken
	unpark     chan struct{} // wakes it; made by the first Park

	// CursorMu is held by the one goroutine that may move the slot's cursor. Close
	// takes it before it frees the slot.
	CursorMu sync.Mutex
	closed   atomic.Bool
	done     chan struct{}

	mu   sync.Mutex // guards lock, and the replacing of fifo
	fifo atomic.Pointer[fifo.Sleeper]
	lock *gc.Lock
}

// Open takes a slot and adds e to h. [Endpoint.Repair] must then create the files, which needs no
// lock. The slot comes first, so that a sweep can find the files whenever this process dies.
// overdue reports whether the sleeper has work; see [Endpoint.WakeIfOverdue]. The caller holds
// the write lock.
func (e *Endpoint) Open(h *Hub, overdue func() bool) error {
	i, err := h.j.FreeSlot()
	if err != nil {
		return err
	}
	e.hub, e.addr, e.slot, e.overdue = h, newAddress(i), &h.j.Slots()[i], overdue
	e.sleepToken, e.done = make(chan struct{}, 1), make(chan struct{})
	for i := range e.slot.Wanted {
		e.slot.Wanted[i].Store(0)
	}
	e.addr.occupy(e.slot, h.j.Self())
	failpoint.Hit("subscribe.slot")
	if err = h.add(e); err != nil {
		e.slot.ID[0].Store(0)
	}
	return err
}

// Address returns where other handles find the endpoint.
func (e *Endpoint) Address() Address { return e.addr }

// Slot returns the endpoint's slot in the journal.
func (e *Endpoint) Slot() *journal.Slot { return e.slot }

// Closed reports whether Close has been called, on the endpoint or on its hub.
func (e *Endpoint) Closed() bool { return e.closed.Load() }

// Sleeping reports whether a goroutine is asleep in [Endpoint.Wait].
func (e *Endpoint) Sleeping() bool { return e.sleeping.Load() }

// NoteBacklog tells of many messages found at once. The reader of a fast stream keeps spinning even
// if its spins take long, because that saves the writer a wake-up at every message.
func (e *Endpoint) NoteBacklog(messages uint64) { e.spinner.noteBacklog(messages) }

// WakeIfOverdue wakes the sleeper if it has work that no wake-up announced.
func (e *Endpoint) WakeIfOverdue() {
	if e.overdue() {
		e.wake()
	}
}

func (e *Endpoint) wake() {
	if sleeper := e.fifo.Load(); sleeper != nil { // nobody sleeps before there is one
		sleeper.Wake()
	}
}

// Close ends any Wait, removes the files and frees the slot. It needs no write lock,
// so a stopped lock holder cannot block it.
func (e *Endpoint) Close() error {
	if e.closed.Swap(true) {
		return nil
	}
	return e.hub.host.Guard(e.release)
}

// release removes the files of a closed endpoint and frees its slot.
func (e *Endpoint) release() (err error) {
	h := e.hub
	close(e.done)
	e.Unpark()
	keep := h.Replacing() && e.hasFiles()
	if keep {
		e.wake()
	} else {
		err = e.closeFiles()
	}
	h.remove(e)
	if !keep && h.j.Closed() {
		return err
	}
	// Another endpoint may take the slot as soon as it is free, so first wait for the
	// goroutines that still use it.
	if e.sleepToken <- struct{}{}; keep {
		e.keepFiles()
	}
	if !h.keepsSpares() {
		h.spares.removeAll()
	}
	if e.unwatch != nil {
		e.unwatch()
	}
	e.CursorMu.Lock()
	defer e.CursorMu.Unlock()
	e.slot.ID[0].Store(0)
	h.Signal(e.addr.Room())
	return err
}
