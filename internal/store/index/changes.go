package index

import (
	"cmp"
	"iter"
	"maps"
	"slices"

	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// The methods in this file give the net changes of all layers, for a checkpoint to write.

// ChangedBuckets returns the maps that the layers change, sorted.
func (x *Index) ChangedBuckets() (buckets []Bucket) {
	for _, y := range x.layers {
		buckets = slices.AppendSeq(buckets, maps.Keys(y.tables))
	}
	slices.Sort(buckets)
	return slices.Compact(buckets)
}

// ChangedRows yields the latest change to each row of a map, in the order of the keys. A
// row that has been deleted has a nil value.
func (x *Index) ChangedRows(bucket Bucket) iter.Seq[Row] {
	return func(yield func(Row) bool) {
		s := scan{tx: &x.tx, bucket: bucket}
		s.seek([]byte{0})
		for r := s.step(); r.Key != nil && yield(r); r = s.step() {
		}
	}
}

// A ChangedList is a list that the layers change. The head of an inbox is in its slot.
type ChangedList struct {
	Stored
	Base codec.Position // the layers have the entries from here on
	list *List
}

// ChangedLists returns the lists that the layers change, in the order of the catalog.
func (x *Index) ChangedLists() (lists []ChangedList) {
	x.flush()
	for name, l := range x.lists {
		if len(l.parts) > 0 {
			lists = append(lists, ChangedList{Stored{name, l.head, l.tail, l.dropped}, l.base, l})
		}
	}
	slices.SortFunc(lists, func(a, b ChangedList) int {
		return cmp.Or(cmp.Compare(a.Name.Bucket, b.Name.Bucket), cmp.Compare(a.Name.Key, b.Name.Key))
	})
	return lists
}

// Entries yields the list's entries from seq on, each with the segment that it is in.
func (c ChangedList) Entries(seq uint64) iter.Seq2[Entry, []byte] {
	return func(yield func(Entry, []byte) bool) {
		for _, p := range c.list.parts {
			if seq >= p.tail.Seq {
				continue
			}
			for e := range p.entries(max(seq, p.base.Seq)) {
				if !yield(e, p.layer.log) {
					return
				}
			}
		}
	}
}

// A BodyPiece is some of a body's bytes.
type BodyPiece struct {
	ID     uint64
	Offset uint32
	Data   []byte
}

// BodyPieces yields the pieces of bodies in the layers.
func (x *Index) BodyPieces() iter.Seq[BodyPiece] {
	return func(yield func(BodyPiece) bool) {
		for _, y := range x.layers {
			for _, id := range slices.Sorted(maps.Keys(y.bodies)) {
				for _, p := range y.bodies[id] {
					if !yield(BodyPiece{id, p.offset, p.data.of(y.log)}) {
						return
					}
				}
			}
		}
	}
}

// Bodies returns the bodies that the layers' rows and lists still have, except inboxes
// that have no slot among slots.
func (x *Index) Bodies(slots []journal.Slot) map[uint64]codec.Body {
	bodies := map[uint64]codec.Body{}
	if !slices.ContainsFunc(x.layers, func(y *layer) bool { return y.refers }) {
		return bodies
	}
	for _, bucket := range x.ChangedBuckets() {
		for r := range x.ChangedRows(bucket) {
			bodies[r.Body.ID] = r.Body
		}
	}
	for _, l := range x.ChangedLists() {
		if l.Name.IsInbox() {
			l.Head = InboxHead(l.Name, slots, l.Tail)
		}
		for e, log := range l.Entries(l.Head.Seq) {
			body := e.data.body(log)
			bodies[body.ID] = body
		}
	}
	delete(bodies, 0)
	return bodies
}
