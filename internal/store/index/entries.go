package index

import (
	"iter"
	"sort"

	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// A part is the entries that a list has in one layer.
type part struct {
	list       *List
	layer      *layer
	number     uint64 // by which the segment knows the list
	base, tail codec.Position
	runs       []run
	group      *group // the latest that it was put in
	own        bool   // this handle has written to it
}

// A run is entries of a part that have one prefix, and consecutive data in the layer.
// So a stream of messages costs every process eight bytes each, however many lists it
// goes to.
type run struct {
	prefix span
	first  uint32 // in the layer's data; with skippedBit, in its skipped bursts
	count  uint32
	before uint32 // the part's entries in earlier runs
}

// A member is one list of a group, and what goes in front of its entries.
type member struct {
	part   *part
	prefix span
}

// A group is the lists that one opFanOut appends to.
type group struct {
	members  []member
	overhead int64     // what the members add to an entry, in all
	repeats  bool      // a list is in it twice, so its entries form no runs
	first    [1]member // holds members if there is one, which saves a cache miss
}

// A streak is the latest entries, all for one group, that have not yet been added to the
// group's lists. Adding them together costs one step for each list.
type streak struct {
	group *group
	count uint32
	bytes uint64
}

func (x *Index) fanOut(y *layer, g *group, data span) {
	s := &y.streak
	if g != s.group || g.repeats || x.unflushed != y {
		x.flush()
		s.group, x.unflushed = g, y
	}
	size := uint64(data.size)
	if data.size&refBit != 0 {
		size = data.sizeWithBody(y.log)
	}
	x.addData(y, data)
	s.count, s.bytes = s.count+1, s.bytes+size
	x.appended += uint64(len(g.members))*size + uint64(g.overhead)
	x.addVolume(y, int64(len(g.members))*int64(data.len())+g.overhead)
}

// repeatFanOut repeats the latest fanOut, which had no body, for count records that follow each other
// every step bytes.
func (x *Index) repeatFanOut(y *layer, step uint32, count int) {
	if count == 0 {
		return
	}
	s, data := &y.streak, y.data[len(y.data)-1]
	x.makeRoom(y, count)
	all := y.data
	for range count {
		data.at += step
		all = append(all, data)
	}
	y.data, s.count, s.bytes = all, s.count+uint32(count), s.bytes+uint64(count)*uint64(data.size)
	volume := int64(count) * (int64(len(s.group.members))*int64(data.size) + s.group.overhead)
	x.appended += uint64(volume)
	x.addVolume(y, volume)
}

func (x *Index) addData(y *layer, data span) {
	x.makeRoom(y, 1)
	y.data = append(y.data, data)
}

// makeRoom prepares y.data for count more. Fresh memory is dear, so once a segment has more than a few
// entries it gets room for as many small ones as it can hold.
func (x *Index) makeRoom(y *layer, count int) {
	switch n := len(y.data) + count; {
	case n <= cap(y.data) || n <= 256:
	case n <= cap(x.spareData):
		y.data, x.spareData = append(x.spareData[:0], y.data...), nil
	default:
		y.data = append(make([]span, 0, 2*n+min(len(y.log), 4<<20)/80), y.data...) // slices.Grow would touch all of it
	}
}

func (x *Index) addVolume(y *layer, bytes int64) {
	y.volume += bytes
	x.cost += listCost(bytes)
}

// flush brings the lists up to date. It precedes every use of one.
func (x *Index) flush() {
	if x.unflushed != nil {
		x.flushStreak()
	}
}

func (x *Index) flushStreak() {
	y := x.unflushed
	s := &y.streak
	for i := range s.group.members {
		m := &s.group.members[i]
		if y.extend(m, s.count, s.bytes); x.grown.tracked {
			x.grown.note(m.part.list)
		}
	}
	s.count, s.bytes, x.unflushed = 0, 0, nil
}

// extend gives a list the last count entries of the layer.
func (y *layer) extend(m *member, count uint32, bytes uint64) {
	y.extendFrom(m, uint32(len(y.data))-count, count, bytes)
}

func (y *layer) extendFrom(m *member, first, count uint32, bytes uint64) {
	p := m.part
	if n := len(p.runs) - 1; n >= 0 && p.runs[n].first+p.runs[n].count == first && first&skippedBit == 0 && p.runs[n].prefix == m.prefix {
		p.runs[n].count += count
	} else {
		p.runs = append(p.runs, run{prefix: m.prefix, first: first, count: count, before: uint32(p.tail.Seq - p.base.Seq)})
		y.runs++
	}
	bytes += uint64(count) * uint64(codec.FrameSize+m.prefix.size)
	p.tail.Seq += uint64(count)
	p.tail.Off += bytes
	p.list.tail, p.list.dropped = p.tail, false
}

// unread returns the bytes of the part that its list still needs.
func (p *part) unread(slots []journal.Slot) uint64 {
	head := p.list.head
	if p.list.name.IsInbox() {
		head = p.list.cursorNear(slots, p.tail)
	}
	return p.tail.Off - min(max(head.Off, p.base.Off), p.tail.Off)
}

// An Entry is the place of a list's entry in a segment: a prefix of its own, and data that
// lists may share.
type Entry struct{ prefix, data span }

// In returns the entry's two parts in its segment, and the body that follows them.
func (e Entry) In(log []byte) (prefix, data []byte, body codec.Body) {
	return e.prefix.of(log), e.data.of(log), e.data.body(log)
}

// HasBody reports whether a body follows the entry's two parts.
func (e *Entry) HasBody() bool { return e.data.size&refBit != 0 }

// Parts is In without the body.
func (e *Entry) Parts(log []byte) (prefix, data []byte) { return e.prefix.of(log), e.data.of(log) }

// InlineSize returns the size of the entry's two parts.
func (e *Entry) InlineSize() int { return int(e.prefix.size + e.data.len()) }

// size returns the size of the entry with its body.
func (e Entry) size(log []byte) int {
	return int(e.prefix.size) + int(e.data.sizeWithBody(log))
}

// entries yields the part's entries from seq on.
func (p *part) entries(seq uint64) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		skip := uint32(seq - p.base.Seq)
		for _, r := range p.runs[p.runAt(skip):] {
			for _, data := range p.dataOf(r, skip) {
				if !yield(Entry{prefix: r.prefix, data: data}) {
					return
				}
			}
		}
	}
}

// dataOf returns the data of a run's entries, less those among the part's first skip.
func (p *part) dataOf(r run, skip uint32) []span {
	if r.first&skippedBit != 0 {
		return p.layer.readSkipped(r.first &^ skippedBit)[max(skip, r.before)-r.before:]
	}
	return p.layer.data[r.first+max(skip, r.before)-r.before : r.first+r.count]
}

func (p *part) entryAt(seq uint64) Entry {
	skip := uint32(seq - p.base.Seq)
	r := p.runs[p.runAt(skip)]
	return Entry{prefix: r.prefix, data: p.dataOf(r, skip)[0]}
}

// runAt returns the index of the run that has the entry after skip others.
func (p *part) runAt(skip uint32) int {
	if last := len(p.runs) - 1; last >= 0 && p.runs[last].before <= skip && skip < p.runs[last].before+p.runs[last].count {
		return last
	}
	return sort.Search(len(p.runs), func(i int) bool { return p.runs[i].before+p.runs[i].count > skip })
}
