package index

import (
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// The operations in a record. Lists and groups are numbered within one segment, in
// the order of their opBind and opGroup. Format 1 has those up to opDrop.
const (
	opPut       = 1 + iota // bucket, key, value
	opForget               // bucket, key: delete a row that is only in this segment
	opDelete               // bucket, key: delete a row that is in an earlier one or in bbolt
	opBind                 // bucket, key, slot+1 or 0, head, tail
	opGroup                // count, then for each: list, prefix
	opFanOut               // group, data
	opAppend               // list, entry
	opTrim                 // list, head
	opDrop                 // list
	opBody                 // body id, offset, bytes
	opPutRef               // opPut, and then a body
	opFanOutRef            // opFanOut, and then a body
	opAppendRef            // opAppend, and then a body
)

// A span is a place in a segment. If its size has refBit, the encoding of a body follows
// its bytes there.
type span struct{ at, size uint32 }

const refBit = 1 << 31

func (s span) len() uint32 { return s.size &^ refBit }

func (s span) of(log []byte) []byte { return log[s.at : s.at+s.len() : s.at+s.len()] }

func (s span) body(log []byte) codec.Body {
	if s.size&refBit == 0 {
		return codec.Body{}
	}
	return codec.ParseBody(log[s.at+s.len():])
}

func (s span) sizeWithBody(log []byte) uint64 { return uint64(s.len()) + uint64(s.body(log).Size) }

// readSpan reads a field, and with ref the body that follows it.
func readSpan(d *codec.Decoder, ref bool) span {
	n := len(d.Field())
	s := span{at: uint32(d.Offset() - n), size: uint32(n)}
	if ref && d.Bytes(codec.BodySize) != nil {
		s.size |= refBit
	}
	return s
}

// A layer is what one segment has changed. It points into the segment and copies little.
type layer struct {
	id     uint64 // no other layer of the index has had it
	seg    journal.Segment
	frozen bool   // seg is a copy on the heap, and not in the chain
	log    []byte // seg.Log, or a copy of it while a transaction writes there
	label  journal.Label
	at     journal.Cursor // how far it has been replayed

	headroom int // bytes at its end that only a transaction of unknown size may use

	tables  map[Bucket]*table
	parts   []*part // by the number of their list
	groups  []*group
	data    []span // of the entries, which the parts' runs index
	bodies  map[uint64][]piece
	streak  streak
	skipped []skippedBurst

	deletions int // of rows that are in earlier layers or in the file

	durable bool  // it holds more than entries for inboxes
	refers  bool  // some row or entry in it has a body
	runs    int   // in all parts
	cost    int64 // about how much of the file its rows and bodies will take
	volume  int64 // bytes appended to its parts, less those found to have been read
	own     int64 // how much of its bytes and its volume this handle has written
}

// replay applies the valid records of y that end by the offset end, but stops early after
// about limit bytes.
func (x *Index) replay(y *layer, end, limit uint32) error {
	for log, stop := y.log[:end], y.at.Offset+limit; y.at.Offset < stop; {
		start, ok := y.at.Next(log)
		if !ok {
			break
		}
		if g, data := y.shortFanOut(log[start:y.at.Offset], start); g != nil {
			x.fanOut(y, g, data)
			// The messages of a stream tend to have one size. SkipAlike must see all that precedes the data.
			if step := y.at.Offset - start + journal.RecordHeader; !g.repeats && y.at.Offset < stop && data.at-start <= journal.AlikeBytes {
				x.repeatFanOut(y, step, y.at.SkipAlike(log[:min(stop, end)], log[start:y.at.Offset]))
			}
		} else if !x.apply(y, start, y.at.Offset) {
			return dberr.Corrupt("the journal's record at %d makes no sense", start)
		}
	}
	return nil
}

// shortFanOut decodes the most common record, which starts at an offset: one opFanOut whose group
// number and size take up to two bytes each. For any other record the group is nil.
func (y *layer) shortFanOut(record []byte, at uint32) (*group, span) {
	if len(record) < 5 || record[0] != opFanOut {
		return nil, span{}
	}
	number, head := shortUint(record, 1)
	size, head := shortUint(record, head)
	if number|size >= 1<<14 || int(head+size) != len(record) || int(number) >= len(y.groups) {
		return nil, span{}
	}
	return y.groups[number], span{at: at + head, size: size}
}

// shortUint decodes a varint of up to two bytes. A longer one gives 1<<14 or more.
func shortUint(data []byte, at uint32) (n, end uint32) {
	if n = uint32(data[at]); n < 0x80 {
		return n, at + 1
	}
	return n&0x7f | uint32(data[at+1])<<7, at + 2
}

// apply applies the operations in y.log[start:end]. They may be garbage, if the segment
// is being overwritten, so it trusts nothing.
func (x *Index) apply(y *layer, start, end uint32) bool {
	d := codec.NewDecoderAt(y.log[:end], int(start))
	for d.More() {
		op := d.Uint()
		if op >= opPutRef {
			y.refers = true
		}
		if op == opFanOut || op == opFanOutRef {
			group, data := d.Uint(), readSpan(&d, op == opFanOutRef)
			if group >= uint64(len(y.groups)) {
				return false
			}
			x.fanOut(y, y.groups[group], data)
			continue
		}
		switch x.flush(); op {
		case opAppend, opAppendRef:
			p, data := y.numbered(&d), readSpan(&d, op == opAppendRef)
			x.addData(y, data)
			y.extend(&member{part: p}, 1, data.sizeWithBody(y.log))
			x.addVolume(y, int64(codec.FrameSize+data.len()))
		case opTrim:
			l, head := y.numbered(&d).list, d.Position()
			if !l.head.UpTo(head) || !head.UpTo(l.tail) {
				return false
			}
			l.head, y.durable = head, true
		case opDrop:
			l := y.numbered(&d).list
			l.head, l.dropped, y.durable = l.tail, true, true
		case opPut, opPutRef, opForget, opDelete:
			if !x.applyRow(y, op, &d) {
				return false
			}
		case opBind:
			if !x.applyBind(y, &d) {
				return false
			}
		case opGroup:
			g := new(group)
			if n := min(d.Uint(), uint64(end-start)); n == 1 {
				g.members = g.first[:]
			} else {
				g.members = make([]member, n)
			}
			for i := 0; i < len(g.members) && d.OK(); i++ {
				p := y.numbered(&d)
				g.members[i], g.repeats = member{part: p, prefix: readSpan(&d, false)}, g.repeats || p.group == g
				p.group, g.overhead = g, g.overhead+int64(codec.FrameSize+g.members[i].prefix.size)
			}
			y.groups = append(y.groups, g)
		case opBody:
			x.applyBody(y, &d)
		default:
			return false
		}
	}
	return d.OK()
}

// numbered reads a list's number. A wrong one spoils d and gives a spare part.
func (y *layer) numbered(d *codec.Decoder) *part {
	n := d.Uint()
	if n >= uint64(len(y.parts)) {
		d.Fail()
		return &part{list: new(List)}
	}
	return y.parts[n]
}

func (x *Index) applyBind(y *layer, d *codec.Decoder) bool {
	l := x.list(ListName{Bucket: Bucket(d.Field()), Key: string(d.Field()), Slot: uint32(d.Uint())})
	head, tail := d.Position(), d.Position()
	if l.partIn(y) != nil || !head.UpTo(tail) || l.name.Bucket == "" {
		return false
	}
	if len(l.parts) == 0 || l.tail != tail { // what lies between has been read, and has left the chain
		l.parts, l.base = nil, tail
	}
	p := &part{list: l, layer: y, number: uint64(len(y.parts)), base: tail, tail: tail, runs: l.spareRuns[:0]}
	l.known, l.head, l.tail, l.parts, l.spareRuns = true, head, tail, append(l.parts, p), nil
	y.parts, y.durable = append(y.parts, p), y.durable || !l.name.IsInbox()
	return true
}
