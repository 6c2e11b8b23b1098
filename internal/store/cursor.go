package store

import (
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// The head of an inbox is not journalled: it is the cursor in its slot, which
// holds the low bits of a position. The reader moves it, and so does a writer
// that drops old entries; both use compare-and-swap. The head is never so far
// behind the tail that those bits are ambiguous.
const (
	offBits = 34
	offMask = 1<<offBits - 1
	seqMask = 1<<(64-offBits) - 1

	// MaxInbox is the most that an inbox may hold before a transaction, in entries
	// of 16 bytes or more.
	MaxInbox = 8 << 30
)

// pack returns the cursor for a position.
func pack(p Position) uint64 { return p.Seq<<offBits | p.Off&offMask }

// unpack returns the last position at or before tail that has the given cursor.
func unpack(cursor uint64, tail Position) Position {
	return Position{
		Seq: tail.Seq - (tail.Seq-cursor>>offBits)&seqMask,
		Off: tail.Off - (tail.Off-cursor)&offMask,
	}
}

// baseOf returns the tail that the slot's inbox had when the log was last restarted.
func baseOf(slot *journal.Slot) Position {
	return Position{Seq: slot.BaseSeq.Load(), Off: slot.BaseOff.Load()}
}

// followCursor brings an inbox's head up to date. One without a reader is empty.
func (l *List) followCursor(slots []journal.Slot) {
	if l.slot == nil {
		l.slot, l.tag = l.name.liveSlot(slots), l.name.address().Tag()
	}
	if l.slot == nil || l.slot.ID[0].Load() != l.tag {
		l.head = l.tail
		return
	}
	if l.head = unpack(l.slot.Cursor.Load(), l.tail); !l.head.UpTo(l.tail) {
		dberr.Must(Corrupt("the cursor of the inbox %s is past its end", l.name.Key))
	}
}

// An inboxCap is a call of [List.KeepNewest] that waits for the commit.
type inboxCap struct {
	name  ListName
	limit uint64
}

// KeepNewest has the commit drop an inbox's oldest entries until it is within
// limit or has only one left. Its reader is told how many.
func (l *List) KeepNewest(limit uint64) {
	l.tx.caps = appendOnce(l.tx.caps, inboxCap{l.name, limit})
}

// applyCaps drops the entries that KeepNewest asked for. It runs after the commit, so
// it ignores a failure to read bbolt: an error would suggest that the commit failed.
// The inboxes then stay over their limits until a later commit.
func (tx *Tx) applyCaps() {
	defer func() {
		switch p := recover().(type) {
		case nil, dberr.Abort:
		default:
			panic(p)
		}
	}()
	for _, c := range tx.caps {
		tx.List(c.name).dropOldest(c.limit)
	}
}

func (l *List) dropOldest(limit uint64) {
	for {
		old := l.Head()
		head := old
		for l.tail.Bytes()-head.Bytes() > limit && l.tail.Seq-head.Seq > 1 {
			head = l.Skip(head)
		}
		if head == old || l.slot.Cursor.CompareAndSwap(pack(old), pack(head)) {
			return
		}
	}
}

// WaitForRoom is [Tx.Wait] until the reader of an inbox reads an entry or is gone.
// Call it after [List.Fits] has returned false.
func (l *List) WaitForRoom() error {
	w := Wait{Event: l.name.address().Room()}
	if l.slot != nil {
		w.Owners = []Owner{Owner(l.slot.Owner.Load())}
	}
	err, seen := l.tx.Wait(w), l.head
	if l.slot != nil {
		l.slot.WantRoom.Store(1)
	}
	if l.Head() != seen || l.head == l.tail { // the reader may have moved before WantRoom was set
		l.tx.outcome.wait.End()
	}
	return err
}
