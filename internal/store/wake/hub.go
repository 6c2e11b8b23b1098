package wake

import (
	"io/fs"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/clock"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// A Host is what a [Hub] needs from the database handle that it serves.
type Host struct {
	// Prefix, followed by an [ID], is the path of an endpoint's FIFO.
	Prefix string
	// FileInfo describes the database file, whose permissions an endpoint's files take.
	FileInfo func() fs.FileInfo
	// Usable returns the reason why the handle can do no more work, if there is one.
	Usable func() error
	// Guard runs a function, and turns a fault in the mapped journal into an error.
	Guard func(func() error) error
	// Clock is the clock of [Wait.Until].
	Clock *clock.Clock
}

// A Hub holds one handle's endpoints and waiters, and wakes those of any handle. It
// is safe for concurrent use.
type Hub struct {
	j    *journal.Journal
	host Host

	mu     sync.Mutex           // guards the three fields below
	own    map[uint32]*Endpoint // by slot
	wakers map[uint32]waker     // open FIFOs of other handles' endpoints, by slot
	closed bool

	spares    spares
	waiters   waiters
	committed atomic.Bool // see NoteCommit
}

// NewHub returns the hub of the handle that has j open.
func NewHub(j *journal.Journal, host Host) *Hub { return &Hub{j: j, host: host} }

// maxWakers bounds the descriptors kept open to other processes' FIFOs.
const maxWakers = 2048

func (h *Hub) add(e *Endpoint) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return dberr.ErrClosed
	}
	if h.own == nil {
		h.own = map[uint32]*Endpoint{}
	}
	h.own[e.addr.Slot] = e
	return nil
}

func (h *Hub) remove(e *Endpoint) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.own, e.addr.Slot)
}

// Endpoints returns the handle's open endpoints.
func (h *Hub) Endpoints() []*Endpoint {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Values(h.own))
}

// EndpointCount returns the number of the handle's open endpoints.
func (h *Hub) EndpointCount() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.own)
}

// keepsSpares reports whether the hub is open, and has enough endpoints to keep spare files.
func (h *Hub) keepsSpares() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return !h.closed && len(h.own) >= sparesAfter
}

// Close closes all endpoints and cached descriptors, and refuses new endpoints.
func (h *Hub) Close() {
	h.mu.Lock()
	h.closed = true
	h.mu.Unlock()
	for _, e := range h.Endpoints() {
		_ = e.Close() // a file left behind is swept later
	}
	h.spares.removeAll()
	h.closeWakers(nil)
}

// closeWakers closes the wakers whose endpoints are not in slots.
func (h *Hub) closeWakers(slots []journal.Slot) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for i, w := range h.wakers {
		if w.addr.LiveSlot(slots) == nil {
			w.close()
			delete(h.wakers, i)
		}
	}
}

// CloseStaleWakers closes the descriptors kept for endpoints that no longer exist.
func (h *Hub) CloseStaleWakers() { h.closeWakers(h.j.Slots()) }

// A Batch is the slots whose sleep flags the caller has cleared, and which it must
// therefore pass to [Hub.Wake]. A nil *Batch is empty.
type Batch struct{ slots []uint32 }

var batchPool = sync.Pool{New: func() any { return new(Batch) }}

// Add adds a slot and returns the batch, which is a new one if b is nil.
func (b *Batch) Add(slot uint32) *Batch {
	if b == nil {
		b = batchPool.Get().(*Batch)
	}
	b.slots = append(b.slots, slot)
	return b
}

// Wake wakes the sleepers in b, which is not nil and must not be used again. A sleeper
// that cannot be reached is woken by a later maintenance tick.
func (h *Hub) Wake(b *Batch) {
	failpoint.Hit("wake.cleared")
	for _, slot := range b.slots {
		if addr, used := AddressAt(h.j.Slots(), slot); used {
			h.WakeAddress(addr)
		}
	}
	failpoint.Hit("wake.done")
	b.slots = b.slots[:0]
	batchPool.Put(b)
}

// WakeAddress writes to the FIFO of the endpoint at addr, in any process, and ignores
// a failure. It keeps the FIFO open for the next call.
func (h *Hub) WakeAddress(addr Address) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if e := h.own[addr.Slot]; e != nil {
		e.wake()
		return
	}
	slot := addr.LiveSlot(h.j.Slots())
	if slot == nil {
		return
	}
	repairs := slot.Repairs()
	if w, ok := h.wakers[addr.Slot]; ok {
		if w.addr == addr && w.repairs == repairs && w.wake() == nil {
			return
		}
		w.close()
		delete(h.wakers, addr.Slot)
	}
	w, err := h.openWaker(addr, repairs)
	if err != nil {
		return
	}
	if w.wake() != nil || h.closed || len(h.wakers) >= maxWakers {
		w.close()
		return
	}
	if h.wakers == nil {
		h.wakers = map[uint32]waker{}
	}
	h.wakers[addr.Slot] = w
}
