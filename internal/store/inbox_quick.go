package store

import (
	"runtime/debug"

	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// A QuickRead is a shorter way than [Inbox.Next] for the most common entries: those without a body, whose
// place in the journal the handle knows already. It takes no callback, so that its user's results can stay
// in registers:
//
//	var r QuickRead
//	defer r.Close()
//	r.Start(inbox)
//	prefix, data, ok := r.Entry(0)
//	// copy them, as a Parser would
//	ok = ok && r.Take(1)
//
// The inbox's other readers are kept out from Start to Take, or else to Close. If nothing is taken, the
// caller uses Next, which also reports any error.
type QuickRead struct {
	in           *Inbox
	entries      int // how many are at hand
	locked       bool
	panicOnFault bool // the goroutine's setting before Start
}

// Start begins a read. If it reports that the inbox is idle, a caller that is going to wait can go to
// [Inbox.Wait] at once.
func (r *QuickRead) Start(in *Inbox) (idle bool) {
	r.in, r.locked, r.panicOnFault = in, true, debug.SetPanicOnFault(true)
	in.endpoint.CursorMu.Lock()
	switch {
	case in.busy != nil || in.endpoint.Closed():
	case in.next < len(in.entries):
		r.entries = len(in.entries) - in.next
	case !in.relayed.Load() || len(in.copied) > 0:
	case !in.hasKnownEntries():
		return true
	case in.loadKnown():
		r.entries = len(in.entries)
	}
	return false
}

// Entry returns the two parts of the i-th unread entry, if that is at hand. They may be garbage.
func (r *QuickRead) Entry(i int) (prefix, data []byte, ok bool) {
	if in := r.in; i < r.entries {
		if e := &in.entries[in.next+i]; !e.HasBody() {
			prefix, data = e.Parts(in.segment.Log)
			return prefix, data, true
		}
	}
	return nil, nil, false
}

// Take moves past the first n entries, which Entry has returned. It returns false, and takes none, if
// they were garbage or a writer has dropped any.
func (r *QuickRead) Take(n int) bool {
	in, slot := r.in, r.in.endpoint.Slot()
	end := in.pos
	for _, e := range in.entries[in.next:][:n] {
		end = end.After(e.InlineSize())
	}
	switch {
	case !in.segment.Intact():
		in.discardGarbage()
		return false
	case in.NeverDropped:
		journal.StoreUnfenced(&slot.Cursor, index.Pack(end))
	case !slot.Cursor.CompareAndSwap(index.Pack(in.pos), index.Pack(end)):
		in.forget()
		return false
	}
	in.pos, in.next, r.entries, r.locked = end, in.next+n, 0, false
	in.endpoint.CursorMu.Unlock() // also the fence between moving the cursor and reading WantRoom
	if slot.WantRoom.Load() != 0 {
		in.signalRoomIfOpen()
	}
	return true
}

// Close ends the read. It must be deferred, since it also recovers from a fault in the journal.
func (r *QuickRead) Close() {
	if r.locked {
		r.in.endpoint.CursorMu.Unlock()
	}
	debug.SetPanicOnFault(r.panicOnFault)
	if p := recover(); p != nil {
		r.in.s.explainPanic(p, new(error))
	}
}

func (in *Inbox) signalRoomIfOpen() {
	in.endpoint.CursorMu.Lock()
	defer in.endpoint.CursorMu.Unlock()
	if !in.endpoint.Closed() { // or else the slot may be another's
		in.signalRoom()
	}
}

// loadKnown loads the entries at pos that the index has, without catching up, and reports whether
// there were any. It leaves it to Next to report entries that a writer has dropped.
func (in *Inbox) loadKnown() bool {
	s := in.s
	s.mu.Lock()
	defer s.mu.Unlock()
	in.entries, in.next = in.entries[:0], 0
	if !s.index.Replayed() {
		return false
	}
	l, _ := in.inJournal()
	return in.endpoint.Slot().Cursor.Load() == index.Pack(in.pos) && in.loadEntries(l)
}
