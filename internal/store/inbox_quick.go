package store

import (
	"runtime/debug"

	"github.com/rlitego/rlite-go/internal/store/index"
)

// NextAtHand is a shorter way than [Inbox.Next] for the most common entry: one without a body, whose
// place in the journal the handle knows already. parse is as a [Parser], and the entry stays if that
// returns false.
//
// If nothing is taken, the caller uses Next, which also reports any error. If idle is set, a caller that
// is going to wait can go to [Inbox.Wait] at once.
func (in *Inbox) NextAtHand(parse func(prefix, data []byte) bool) (taken, idle bool) {
	returned, panicOnFault := false, debug.SetPanicOnFault(true)
	in.endpoint.CursorMu.Lock()
	defer func() {
		in.endpoint.CursorMu.Unlock()
		if debug.SetPanicOnFault(panicOnFault); !returned {
			in.s.explainPanic(recover(), new(error))
		}
	}()
	switch {
	case in.busy != nil || in.endpoint.Closed():
	case in.next < len(in.entries):
		taken = in.takeAtHand(parse)
	case !in.relayed.Load() || len(in.copied) > 0:
	case in.hasKnownEntries():
		taken = in.loadKnown() && in.takeAtHand(parse)
	default:
		idle = true
	}
	returned = true
	return taken, idle
}

func (in *Inbox) takeAtHand(parse func(prefix, data []byte) bool) bool {
	e := &in.entries[in.next]
	if e.HasBody() {
		return false
	}
	prefix, data := e.Parts(in.segment.Log)
	valid := parse(prefix, data)
	switch {
	case !in.segment.Intact():
		in.discardGarbage()
	case !valid:
	case in.advance(len(prefix) + len(data)):
		in.next++
		return true
	default:
		in.forget()
	}
	return false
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
