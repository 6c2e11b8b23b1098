package index

import (
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
)

// The head of an inbox is not journalled: it is the cursor in its slot, which
// holds the low bits of a position. The reader moves it, and so does a writer
// that drops old entries; both use compare-and-swap. The head is never so far
// from the tail that those bits are ambiguous.
const (
	offBits = 34
	offMask = 1<<offBits - 1
	seqMask = 1<<(64-offBits) - 1

	// MaxInbox is the most that an inbox may hold before a transaction, in entries
	// of 24 bytes or more.
	MaxInbox = 8 << 30
)

// Pack returns the cursor for a position.
func Pack(p codec.Position) uint64 { return p.Seq<<offBits | p.Off&offMask }

// unpack returns the position nearest to near that has the given cursor.
func unpack(cursor uint64, near codec.Position) codec.Position {
	if behind := (near.Seq - cursor>>offBits) & seqMask; behind <= seqMask/2 {
		return codec.Position{Seq: near.Seq - behind, Off: near.Off - (near.Off-cursor)&offMask}
	}
	return codec.Position{Seq: near.Seq + (cursor>>offBits-near.Seq)&seqMask, Off: near.Off + (cursor-near.Off)&offMask}
}

// BaseOf returns where the slot's inbox ends in the segments that have left the chain.
func BaseOf(slot *journal.Slot) codec.Position {
	return codec.Position{Seq: slot.BaseSeq.Load(), Off: slot.BaseOff.Load()}
}

// liveSlot returns the slot of an inbox. It returns nil if l is not an inbox, or if its
// reader has given up the slot.
func (l *List) liveSlot(slots []journal.Slot) *journal.Slot {
	if l.slot == nil && l.name.IsInbox() {
		addr := l.name.Address()
		l.slot, l.tag = addr.LiveSlot(slots), addr.Tag()
	}
	if l.slot == nil || l.slot.ID[0].Load() != l.tag {
		return nil
	}
	return l.slot
}

// Slot returns the slot of an inbox whose reader is still there, and otherwise nil.
func (l *List) Slot() *journal.Slot { return l.liveSlot(l.x.j.Slots()) }

// cursorNear returns an inbox's head, given a position near it. For an inbox without a
// reader it returns that position.
func (l *List) cursorNear(slots []journal.Slot, near codec.Position) codec.Position {
	slot := l.liveSlot(slots)
	if slot == nil {
		return near
	}
	// Without the write lock, the slot may change hands while its cursor is read.
	if cursor := slot.Cursor.Load(); slot.ID[0].Load() == l.tag {
		return unpack(cursor, near)
	}
	return near
}

// InboxHead returns the head of the inbox with a name, but no later position than tail.
func InboxHead(name ListName, slots []journal.Slot, tail codec.Position) codec.Position {
	// Messages that are read in time leave no trace in the file. So tail may be too far from the cursor for
	// its bits to tell, but the slot's base is not.
	l, near := &List{name: name}, tail
	if slot := l.liveSlot(slots); slot != nil && slot.BaseSeq.Load() > tail.Seq {
		near = BaseOf(slot)
	}
	if head := l.cursorNear(slots, near); head.Seq < tail.Seq {
		return head
	}
	return tail
}

// DropOldest moves an inbox's cursor until the inbox is within limit or has only one entry.
// It returns how many entries it dropped.
func (l *List) DropOldest(limit uint64) uint64 {
	for {
		old := l.Head()
		if l.tail.Bytes()-old.Bytes() <= limit {
			return 0
		}
		head := l.KeepingNewest(old, limit)
		if head == old || l.slot.Cursor.CompareAndSwap(Pack(old), Pack(head)) {
			return head.Seq - old.Seq
		}
	}
}

// KeepingNewest returns the first position from p on that leaves at most limit bytes after
// it, or else that of the last entry.
func (l *List) KeepingNewest(p codec.Position, limit uint64) codec.Position {
	if head := l.Advance(p, l.tail.Bytes()-min(limit, l.tail.Bytes())); head != l.tail {
		return head
	}
	return l.Search(p, func(at codec.Position, _ []byte) bool { return at.Seq+1 == l.tail.Seq })
}

// An InboxRef names an inbox for [Index.InboxTail], which keeps its last lookup there.
type InboxRef struct {
	Name    ListName
	list    *List
	changes uint64 // of the index, when list was found
}

// InboxTail returns the tail of an inbox, and its list if a layer has entries of it. It
// does not need the write lock.
func (x *Index) InboxTail(in *InboxRef, slot *journal.Slot) (*List, codec.Position) {
	if x.flush(); in.list == nil || in.changes != x.changes || in.list.x != x {
		in.list, in.changes = x.lists[in.Name], x.changes
	}
	if l := in.list; l != nil && len(l.parts) > 0 {
		return l, l.tail
	}
	return nil, BaseOf(slot)
}

// InboxTails returns the tails of the inboxes that the layers have entries of.
func (x *Index) InboxTails() map[wake.Address]codec.Position {
	x.flush()
	tails := map[wake.Address]codec.Position{}
	for name, l := range x.lists {
		if name.IsInbox() && len(l.parts) > 0 {
			tails[name.Address()] = l.tail
		}
	}
	return tails
}

// Entries appends to dst the entries from p on that lie in one segment, up to most of them,
// and returns that segment. It appends none if no segment has the entry at p.
func (l *List) Entries(dst []Entry, p codec.Position, most int) ([]Entry, *journal.Segment) {
	for _, part := range l.parts {
		if p.Seq < part.base.Seq || p.Seq >= part.tail.Seq {
			continue
		}
		skip := uint32(p.Seq - part.base.Seq)
		for runs := part.runs[part.runAt(skip):]; len(runs) > 0 && len(dst) < most; runs = runs[1:] {
			spans := part.dataOf(runs[0], skip)
			for _, data := range spans[:min(len(spans), most-len(dst))] {
				dst = append(dst, Entry{prefix: runs[0].prefix, data: data})
			}
		}
		return dst, &part.layer.seg
	}
	return dst, nil
}

// InFile reports whether the entry at p has to be read from the database file.
func (l *List) InFile(p codec.Position) bool { return p.Seq < l.base.Seq }
