package index

import (
	"slices"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// A Bucket names a bbolt bucket, which holds either one ordered map or the entries of
// lists.
type Bucket = boltfile.Bucket

// A Host is what an [Index] needs from the handle that it serves.
type Host struct {
	// Disk returns a view of the database file that is at least as new as the segments
	// which have left the chain.
	Disk func() *boltfile.File
	// SyncAlways says that commits are synced, and so are cheaper to write from a copy.
	SyncAlways bool
}

// An Index is one handle's knowledge of the journal.
type Index struct {
	j      *journal.Journal // nil if it has only frozen layers
	host   Host
	frozen []Frozen

	layers []*layer     // oldest first
	active *layer       // the last layer, unless that is sealed
	tail   journal.Mark // how far the layers reach, or 0 if they must be rebuilt
	behind bool         // the layers are those of tail, but are not yet replayed up to it
	// chainChanged says that forgetOvertaken is due once the layers are replayed.
	chainChanged bool
	// changes counts changes of the layers. The lists and their numbers hold between two.
	changes uint64
	lastID  uint64 // of a layer

	views     uint64 // counts calls of ViewChanged
	lists     map[ListName]*List
	gaps      map[Bucket]*gaps
	watches   map[Bucket]*Watch
	unflushed *layer          // the one whose streak may have entries
	cost      int64           // an upper bound on what a checkpoint of all layers adds to the file
	appended  uint64          // a running total that grows at least as much as any one list does
	burst     journal.Burst   // the one that this handle is writing
	bursts    []journal.Burst // working memory of replaySkipping
	appender  Appender
	grown     grownInboxes
	spareData []span // of a layer that has gone, for the next that needs as much

	tx Tx
}

// New returns an empty index of j.
func New(j *journal.Journal, host Host) *Index {
	x := &Index{j: j, host: host, lists: map[ListName]*List{}, gaps: map[Bucket]*gaps{}, watches: map[Bucket]*Watch{}}
	x.tx.x = x
	return x
}

// A Frozen is the records of a segment that no longer changes.
type Frozen struct {
	Log   []byte
	First journal.Cursor
}

// Load puts the valid records of f beneath the journal's segments. It returns where they
// end, and whether they hold more than entries for inboxes. It comes before CatchUp.
func (x *Index) Load(f Frozen) (end journal.Cursor, durable bool, err error) {
	y := &layer{frozen: true, log: f.Log[:min(len(f.Log), maxSegment)], at: f.First}
	x.frozen, x.layers = append(x.frozen, f), append(x.layers, y)
	err = x.replay(y, uint32(len(y.log)), maxSegment)
	x.flush()
	return y.at, y.durable, err
}

// maxSegment keeps offsets in a segment within 31 bits.
const maxSegment = 1<<31 - 1

// Changes returns a number that moves whenever a segment joins or leaves the index.
func (x *Index) Changes() uint64 { return x.changes }

// Tail returns the journal's tail as of the last CatchUp or Commit.
func (x *Index) Tail() journal.Mark { return x.tail }

// Replayed reports whether the index has all commits up to [Index.Tail].
func (x *Index) Replayed() bool { return x.tail != 0 && !x.behind }

// CatchUp brings the index toward the journal's tail, and reports whether it got there.
// It replays about limit bytes at most, so that the caller can let go of its locks in
// between. It does not need the write lock.
func (x *Index) CatchUp(limit uint32) (done bool, err error) {
	tail := x.j.Tail()
	if tail == 0 {
		return false, dberr.ErrClosed
	}
	if x.tail == 0 || tail.Seq() != x.tail.Seq() || tail.Sealed() != x.tail.Sealed() || !x.intact() {
		if err := x.followChain(tail); err != nil {
			x.tail = 0
			return false, err
		}
		x.behind, x.chainChanged = true, true
	} else if tail == x.tail && !x.behind {
		return true, nil
	}
	if x.tail, x.behind = tail, true; x.active != nil {
		x.active.seg.End = tail.Offset()
	}
	for _, y := range x.layers {
		if y.frozen || y.at.Offset == y.seg.End && y.at.Offset != 0 {
			continue
		}
		var replayed uint32
		if replayed, err = x.advance(y, limit); !y.seg.Intact() { // what was read may be garbage
			x.tail = 0
			return false, nil
		}
		if err != nil {
			x.tail = 0
			return false, err
		}
		if limit -= min(limit, replayed); y.at.Offset != y.seg.End {
			return false, nil
		}
	}
	if x.behind = false; x.chainChanged {
		x.forgetOvertaken()
	}
	return true, nil
}

func (x *Index) intact() bool {
	for _, y := range x.layers {
		if !y.frozen && !y.seg.Intact() {
			return false
		}
	}
	return true
}

// advance replays up to about limit more bytes of y, and returns how many.
func (x *Index) advance(y *layer, limit uint32) (replayed uint32, err error) {
	if y.at.Offset == 0 {
		if y.label, y.at, err = journal.ReadLabel(y.log); err != nil {
			return 0, dberr.Corrupt("%v", err)
		}
	}
	if int(y.seg.End) > len(y.log) || y.seg.End < y.at.Offset {
		return 0, dberr.Corrupt("%v", journal.ErrHeader)
	}
	from := y.at.Offset
	skipped, err := x.replaySkipping(y, limit)
	if replayed = y.at.Offset - from - skipped; err == nil && y.at.Offset != y.seg.End && replayed < limit {
		err = DamagedRecord(y.at.Offset)
	}
	return replayed, err
}

// DamagedRecord returns the error for a committed record that is no longer valid.
func DamagedRecord(offset uint32) error {
	return dberr.Corrupt("the journal's record at %d fails its checksum; close the database in every process and open it again to keep the earlier ones", offset)
}

// followChain gives the index a layer for each segment of the chain, and no other.
func (x *Index) followChain(tail journal.Mark) error {
	x.flush()
	if x.tail == 0 {
		if err := x.reset(); err != nil {
			return err
		}
	}
	chain := x.j.Chain(tail)
	x.layers = slices.DeleteFunc(x.layers, func(y *layer) bool {
		if y.frozen {
			return false
		}
		i := slices.IndexFunc(chain, func(s journal.Segment) bool { return s.Seq == y.seg.Seq })
		if i < 0 {
			x.drop(y)
			return true
		}
		y.seg, y.log = chain[i], chain[i].Log
		chain = slices.Delete(chain, i, i+1)
		return false
	})
	for _, seg := range chain {
		x.addLayer(seg)
	}
	x.active = nil
	if n := len(x.layers); n > 0 && !x.layers[n-1].frozen && !x.layers[n-1].seg.Sealed {
		x.active = x.layers[n-1]
	}
	x.forgetStale()
	return nil
}

func (x *Index) addLayer(seg journal.Segment) *layer {
	x.lastID++
	y := &layer{id: x.lastID, seg: seg, log: seg.Log, headroom: x.headroomFor(len(seg.Log))}
	x.layers = append(x.layers, y)
	return y
}

func (x *Index) reset() error {
	frozen := x.frozen
	x.frozen, x.layers, x.cost, x.appender = nil, nil, 0, Appender{}
	clear(x.lists)
	clear(x.gaps)
	for _, w := range x.watches {
		for ; w != nil; w = w.next {
			w.valid = false
		}
	}
	for _, f := range frozen {
		if _, _, err := x.Load(f); err != nil {
			return err
		}
	}
	return nil
}

// drop forgets a layer whose segment has left the chain. A list then has that part and
// all earlier ones in the database file, or has no more need of them.
func (x *Index) drop(y *layer) {
	for _, p := range y.parts {
		if l, i := p.list, slices.Index(p.list.parts, p); i >= 0 {
			l.parts = slices.Delete(l.parts, 0, i+1)
			if l.base, l.spareRuns = l.tail, p.runs; len(l.parts) > 0 {
				l.base = l.parts[0].base
			}
		}
	}
	if cap(y.data) > cap(x.spareData) {
		x.spareData = y.data
	}
	if x.appender.layer == y {
		x.appender = Appender{}
	}
}

// forgetStale forgets what may have been changed by segments that came and went unseen.
func (x *Index) forgetStale() {
	for name, l := range x.lists {
		if l.chunk = (chunk{}); len(l.parts) == 0 {
			if !l.known { // not used since the last change; others keep their memory
				delete(x.lists, name)
			}
			l.known, l.dropped = false, false
		}
	}
	for bucket := range x.gaps {
		if !slices.ContainsFunc(x.layers, func(y *layer) bool { return y.tables[bucket] != nil }) {
			delete(x.gaps, bucket)
		}
	}
	x.changes++
}

// forgetOvertaken forgets the inboxes whose tails are in segments that came and went unseen. A segment
// that has been read can leave the chain before an older one, so this must follow the replay of the older.
func (x *Index) forgetOvertaken() {
	x.flush()
	slots := x.j.Slots()
	for name, l := range x.lists {
		if len(l.parts) > 0 && name.IsInbox() {
			if slot := l.liveSlot(slots); slot != nil && slot.BaseSeq.Load() > l.tail.Seq {
				l.parts, l.known = nil, false
			}
		}
	}
	x.chainChanged = false
}
