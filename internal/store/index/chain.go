package index

import (
	"slices"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// The methods in this file are for a caller that holds the write lock and has caught up.

// maxRuns bounds the memory of one layer.
const maxRuns = 1 << 19

// maxDeletions bounds the deleted rows of one layer. A handle's first scan has to step over each of
// them under the write lock, until a checkpoint has taken them out of the file.
const maxDeletions = 1 << 15

// Fits reports whether the newest segment takes size more bytes. It errs toward no, which
// [Index.Full] can then correct.
func (x *Index) Fits(size int) bool {
	y := x.active
	return y != nil && y.hasRoom(size) && y.volume <= int64(x.j.SegmentSize())
}

// headroom is kept free in a segment for transactions of unknown size.
const headroom = 64 << 10

// headroomFor returns the headroom of a segment of size bytes. One that is short of the usual
// size was started on a full disk and cannot grow, so it keeps a larger share.
func (x *Index) headroomFor(size int) int {
	if size < x.j.SegmentSize() {
		return min(headroom, size/2)
	}
	return min(headroom, size/8)
}

func (y *layer) hasRoom(size int) bool {
	return int(y.at.Offset)+size+y.headroom <= len(y.log) && y.runs <= maxRuns && y.deletions <= maxDeletions
}

// Cramped reports whether the newest segment has used up half of its headroom.
func (x *Index) Cramped() bool {
	return x.active != nil && !x.active.hasRoom(-x.active.headroom/2)
}

// Full reports whether the newest segment should be sealed before size more bytes are
// written. That is also so if a checkpoint of it would write too much: a message is in
// the segment once, but the file gets a copy for each list that still needs it.
func (x *Index) Full(size int) bool {
	y := x.active
	if y == nil || x.Fits(size) {
		return false
	}
	x.flush()
	return !y.hasRoom(size) || y.measure(x.j.Slots()) > int64(x.j.SegmentSize())/2
}

// measure recomputes the layer's volume, leaving out what has been read.
func (y *layer) measure(slots []journal.Slot) int64 {
	unread := int64(0)
	for _, p := range y.parts {
		unread += int64(p.unread(slots))
	}
	// A body is stored once, however many entries count its size.
	y.volume = min(y.volume, unread)
	return y.volume
}

// Cost returns an upper bound on the bytes that checkpoints of the chain will add to the
// database file.
func (x *Index) Cost() int64 { return x.cost }

// MeasureCost makes [Index.Cost] as low as it can be, and returns it.
func (x *Index) MeasureCost() int64 {
	x.flush()
	x.cost = 0
	for _, y := range x.layers {
		x.cost += y.cost + listCost(y.measure(x.j.Slots()))
	}
	return x.cost
}

// listCost allows for the keys of chunks, and for pages that are not full.
func listCost(bytes int64) int64 { return bytes + bytes/8 }

// volumeCosting is the inverse of listCost.
func volumeCosting(cost int64) int64 { return cost / 9 * 8 }

// Active reports whether there is a segment to write to.
func (x *Index) Active() bool { return x.active != nil }

// Used returns the bytes of all records in the chain.
func (x *Index) Used() (bytes int64) {
	for _, y := range x.layers {
		bytes += int64(y.at.Offset)
	}
	return bytes
}

// Seal ends the newest segment, if it is not sealed yet.
func (x *Index) Seal() {
	if y := x.active; y != nil {
		x.j.Seal(&y.seg, y.label, y.at, y.durable)
		x.refresh()
	}
}

// Start adds a segment with room for size bytes. There is no active one.
func (x *Index) Start(size int) error {
	if err := x.j.Start(size + min(size/7+1, headroom) + journal.RecordHeader); err != nil {
		return err
	}
	// Not CatchUp, which would forget lists that a transaction is using.
	x.tail = x.j.Tail()
	chain := x.j.Chain(x.tail)
	if len(chain) == 0 {
		return dberr.Corrupt("%v", journal.ErrHeader)
	}
	x.active = x.addLayer(chain[len(chain)-1])
	_, err := x.advance(x.active, 0)
	return err
}

// refresh follows this handle's own change to the chain.
func (x *Index) refresh() {
	done, err := x.CatchUp(maxSegment)
	if dberr.Must(err); !done {
		dberr.Must(dberr.Corrupt("%v", journal.ErrHeader))
	}
}

// Sealed returns the number of sealed segments, and how much of them this handle wrote,
// with each copy of an entry counted.
func (x *Index) Sealed() (count int, own int64) {
	for _, y := range x.layers {
		if y.seg.Sealed {
			count, own = count+1, own+y.own
		}
	}
	return count, own
}

// Volume returns the bytes that the transaction has added to lists, with each copy counted.
func (x *Index) Volume() int64 {
	if x.tx.end == 0 {
		return 0
	}
	return x.active.volume - x.tx.volume
}

// NearlyFull reports whether the transaction is about to outgrow its segment.
func (x *Index) NearlyFull() bool { return x.tx.end != 0 && !x.active.hasRoom(x.tx.Written()) }

// ReleaseRead releases the sealed segments that hold only entries for inboxes, all of
// which have been read. This is why plain pub/sub costs no disk write.
func (x *Index) ReleaseRead() {
	pinned, slots := journal.Mark(x.j.Shared().Pinned.Load()), x.j.Slots()
	x.release(func(y *layer) bool {
		return !y.durable && (pinned == 0 || pinned.Seq().Before(y.seg.Seq)) &&
			!slices.ContainsFunc(y.parts, func(p *part) bool { return p.unread(slots) > 0 })
	})
}

// ReleaseThrough releases the segments up to last, which the database file now holds.
func (x *Index) ReleaseThrough(last journal.Seq) {
	x.release(func(y *layer) bool { return !last.Before(y.seg.Seq) })
}

func (x *Index) release(wanted func(*layer) bool) {
	x.flush()
	slots := x.j.Slots()
	for _, y := range x.layers {
		if !y.seg.Sealed || !wanted(y) {
			continue
		}
		// An inbox that no segment mentions has its tail in its slot.
		for _, p := range y.parts {
			if slot := p.list.liveSlot(slots); slot != nil && p.tail.Seq >= slot.BaseSeq.Load() {
				slot.BaseOff.Store(p.tail.Off)
				slot.BaseSeq.Store(p.tail.Seq)
			}
		}
		failpoint.Hit("segment.releasing")
		x.j.Release(&y.seg)
	}
	x.refresh()
}

// A Reader is an inbox that has unread entries in sealed segments.
type Reader struct {
	Slot        *journal.Slot
	Tag, Cursor uint64
	Unread      uint64 // bytes from Cursor to the end of those entries
}

// Read returns how much of Unread has been read since.
func (r Reader) Read() uint64 {
	if r.Slot.ID[0].Load() != r.Tag {
		return r.Unread
	}
	return min(r.Unread, (r.Slot.Cursor.Load()-r.Cursor)&offMask)
}

// Readers returns the inboxes that have unread entries in sealed segments, and the bytes
// of those entries. With own, it looks only at inboxes that this handle wrote to there.
func (x *Index) Readers(own bool) (readers []Reader, bytes uint64) {
	x.flush()
	slots, seen := x.j.Slots(), map[*List]bool{}
	for _, y := range slices.Backward(x.layers) {
		for _, p := range y.parts {
			if !y.seg.Sealed {
				break
			}
			l := p.list
			if n := p.unread(slots); l.name.IsInbox() && n > 0 && (p.own || !own) {
				if cursor := l.slot.Cursor.Load(); !seen[l] {
					seen[l] = true
					head := unpack(cursor, p.tail)
					readers = append(readers, Reader{l.slot, l.tag, cursor, p.tail.Off - min(head.Off, p.tail.Off)})
				}
				bytes += n
			}
		}
	}
	return readers, bytes
}
