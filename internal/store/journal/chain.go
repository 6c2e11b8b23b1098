package journal

import (
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync/atomic"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// MaxSegments is the most segments that the chain can have.
const MaxSegments = 64

// A Seq numbers the segments in the order in which they were started. It wraps around.
type Seq uint32

// firstSeq is close to the wrap, so that every test passes it.
const firstSeq Seq = math.MaxUint32 - 1

// Before reports whether s was started before other.
func (s Seq) Before(other Seq) bool { return int32(s-other) < 0 }

// A Mark is a place in the journal's history: a segment, an offset in it, and whether
// the segment is sealed there. A closed journal reads as 0, which is no real tail.
type Mark uint64

const sealedBit = 1 << 31

func mark(seq Seq, offset uint32) Mark { return Mark(seq)<<32 | Mark(offset) }

// Seq returns the segment of m.
func (m Mark) Seq() Seq { return Seq(m >> 32) }

// Offset returns the offset of m in its segment.
func (m Mark) Offset() uint32 { return uint32(m) &^ sealedBit }

// Sealed reports whether m is the end of a sealed segment.
func (m Mark) Sealed() bool { return m&sealedBit != 0 }

func (m Mark) before(other Mark) bool {
	return m.Seq().Before(other.Seq()) || m.Seq() == other.Seq() && m.Offset() < other.Offset()
}

// Tail returns the end of the last committed record.
func (j *Journal) Tail() Mark { return Mark(j.header.tail.Load()) }

// A segmentEntry is a segment's place in the header's table. The chain is the entries
// whose id is not 0 and whose Seq is not after the tail's.
type segmentEntry struct {
	id      atomic.Uint64 // entryID of the segment; stored last and cleared first
	extent  atomic.Uint64
	end     atomic.Uint32 // valid once the segment is sealed, as is durable
	durable atomic.Uint32
	_       [8]byte
}

func entryID(seq Seq) uint64 { return 1<<32 | uint64(seq) }

// A Segment describes one segment as it was when [Journal.Chain] was called.
type Segment struct {
	Seq Seq
	// Log is the mapped segment. Without the write lock its bytes may be overwritten at
	// any time: copy them, and then ask [Segment.Intact].
	Log     []byte
	End     uint32 // of its last record
	Sealed  bool
	Durable bool // it is sealed, and holds more than messages for inboxes

	entry  *segmentEntry
	extent extent
}

// EndMark returns the place after the segment's last record.
func (s *Segment) EndMark() Mark { return mark(s.Seq, s.End) }

// Intact reports whether the segment is still in the chain and in its place, so that
// all that the caller has read from Log so far is valid.
func (s *Segment) Intact() bool {
	fence()
	return s.entry.id.Load() == entryID(s.Seq) && extent(s.entry.extent.Load()) == s.extent
}

// fence keeps the plain loads and stores before it apart from those after it, as
// far as the segments need. amd64 does so by itself.
func fence() {
	if runtime.GOARCH != "amd64" {
		var word atomic.Uint32
		word.Store(1)
		word.Load()
	}
}

// Chain returns the segments up to tail, oldest first. It needs no lock.
func (j *Journal) Chain(tail Mark) (chain []Segment) {
	for i := range j.header.segments {
		e := &j.header.segments[i]
		id := e.id.Load()
		if id == 0 || tail.Seq().Before(Seq(id)) {
			continue
		}
		s := Segment{Seq: Seq(id), End: e.end.Load(), Sealed: true, Durable: e.durable.Load() != 0, entry: e, extent: extent(e.extent.Load())}
		if s.Seq == tail.Seq() {
			s.End, s.Sealed = tail.Offset(), tail.Sealed()
			s.Durable = s.Durable && s.Sealed
		}
		for e.id.Load() == id && !s.Intact() { // it has grown meanwhile
			s.extent = extent(e.extent.Load())
		}
		if end := s.extent.end(); e.id.Load() == id && end <= int64(len(j.mapping)) && int64(s.End) <= s.extent.size() {
			s.Log = j.mapping[s.extent.offset():end:end]
			chain = append(chain, s)
		}
	}
	slices.SortFunc(chain, func(a, b Segment) int { return int(int32(a.Seq - b.Seq)) })
	return chain
}

// Seal ends the newest segment, whose records end at c. durable says whether it holds
// more than messages for inboxes. The caller holds the write lock.
func (j *Journal) Seal(seg *Segment, label Label, c Cursor, durable bool) {
	seg.entry.end.Store(c.Offset)
	seg.entry.durable.Store(0)
	if j.header.next = label.Base; durable {
		j.header.next = label.StampAt(c)
		seg.entry.durable.Store(1)
	}
	failpoint.Hit("segment.sealing")
	j.header.tail.Store(uint64(mark(seg.Seq, c.Offset) | sealedBit))
	failpoint.Hit("segment.sealed")
}

// Start adds an empty segment with room for need bytes of records. The segment has the
// usual size if that is larger and the disk allows it. The caller holds the write lock,
// and the tail is sealed.
func (j *Journal) Start(need int) error {
	h, tail := j.header, j.Tail()
	if !tail.Sealed() {
		return dberr.Corrupt("%v", ErrHeader)
	}
	var entry *segmentEntry
	for i := range h.segments {
		e := &h.segments[i]
		if id := e.id.Load(); id != 0 && tail.Seq().Before(Seq(id)) { // its starter died
			e.id.Store(0)
		}
		if entry == nil && e.id.Load() == 0 {
			entry = e
		}
	}
	if entry == nil {
		return fmt.Errorf("%w: the journal has %d segments that wait for a checkpoint", dberr.ErrBusy, MaxSegments)
	}
	chain, least := j.Chain(tail), roundUp(int64(LabelSize+need))
	place, err := j.place(chain, least, max(least, int64(j.SegmentSize())))
	if err != nil {
		return err
	}
	seq := tail.Seq() + 1
	fence() // a reader must see the old segment's release before the new label
	Label{
		Seq: seq, Database: h.database, Generation: h.shared.Generation.Load(), Journal: h.id, Nonce: rand.Uint64(), Base: h.next,
	}.write(j.mapping[place.offset():])
	entry.extent.Store(uint64(place))
	entry.id.Store(entryID(seq))
	failpoint.Hit("segment.listed")
	oldest := seq
	if len(chain) > 0 {
		oldest = chain[0].Seq
	}
	j.forgetSyncsBefore(oldest)
	h.tail.Store(uint64(mark(seq, LabelSize)))
	return nil
}

// Grow makes the newest segment at least size bytes long, for a transaction that has
// outgrown it. If there is no room behind the segment, Grow moves it. The caller holds
// the write lock.
func (j *Journal) Grow(seg *Segment, size int) error {
	tail := j.Tail()
	chain := j.Chain(tail)
	place := newExtent(seg.extent.offset(), roundUp(int64(size)))
	if !j.extendInPlace(chain, seg.extent, place) {
		var err error
		if place, err = j.place(chain, place.size(), place.size()); err != nil {
			return err
		}
		// The old place may be overwritten at once, and may hold records that were synced.
		copy(j.mapping[place.offset():], seg.Log[:tail.Offset()])
		if err := j.syncBytes(place.offset(), place.offset()+int64(tail.Offset())); err != nil {
			return fmt.Errorf("sync %s: %w", j.path, err)
		}
		failpoint.Hit("segment.moving")
	}
	seg.entry.extent.Store(uint64(place))
	seg.extent, seg.Log = place, j.mapping[place.offset():place.end():place.end()]
	return nil
}

// Release takes a sealed segment out of the chain. The caller holds the write lock.
func (j *Journal) Release(seg *Segment) {
	seg.entry.id.Store(0)
	failpoint.Hit("segment.released")
	j.forgetFailedSync()
}

// ID returns the number that all labels of this journal have.
func (j *Journal) ID() uint64 { return j.header.id }

// Database returns the id of the database that the journal belongs to.
func (j *Journal) Database() [16]byte { return j.header.database }

// SegmentSize returns the usual size of a segment.
func (j *Journal) SegmentSize() int { return j.segmentSize }
