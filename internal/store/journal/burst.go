package journal

import (
	"slices"
	"sync/atomic"
	"unsafe"
)

// A Burst describes consecutive records, each of which appends one message for the same inboxes. A
// handle that reads none of those inboxes can skip the records.
type Burst struct {
	Seq          Seq
	From, To     Cursor
	Group        uint32
	Count, Bytes uint32 // of the messages
}

// A burstTable has the latest bursts. It is only a hint: a handle that finds none for some records
// replays them.
type burstTable struct {
	count   atomic.Uint32 // of all bursts so far
	entries [224]burstEntry
}

// A burstEntry is written without any lock against its readers, who go by its checksum.
type burstEntry struct {
	Burst
	sum uint32
}

func (b *Burst) checksum() uint32 {
	return Checksum(1, unsafe.Slice((*byte)(unsafe.Pointer(b)), unsafe.Sizeof(*b)))
}

// NoteBurst tells other handles of a burst, or that the latest has grown. The caller holds the
// write lock, and has committed the records.
func (j *Journal) NoteBurst(b *Burst) {
	t := &j.header.bursts
	n := t.count.Load()
	if last := &t.entries[(n-1)%uint32(len(t.entries))]; last.Seq != b.Seq || last.From != b.From {
		n++
	}
	t.entries[(n-1)%uint32(len(t.entries))] = burstEntry{*b, b.checksum()}
	t.count.Store(n)
}

// Bursts appends to dst the known bursts of a segment that lie between two offsets, in order.
func (j *Journal) Bursts(dst []Burst, seq Seq, from, to uint32) []Burst {
	t := &j.header.bursts
	for n, i := t.count.Load(), uint32(1); i <= uint32(len(t.entries)); i++ {
		e := t.entries[(n-i)%uint32(len(t.entries))]
		if e.Seq.Before(seq) || e.Seq == seq && e.From.Offset < from {
			break
		}
		if e.Seq != seq || e.To.Offset > to {
			continue
		}
		// The checksum is taken in dst, since it would move a variable to the heap.
		if with := append(dst, e.Burst); with[len(dst)].checksum() == e.sum {
			dst, to = with, e.From.Offset
		}
	}
	slices.Reverse(dst)
	return dst
}
