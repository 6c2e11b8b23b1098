package index

import (
	"encoding/binary"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
)

// A ListName names a list. Of the keys in one bucket, none may be the prefix of
// another.
type ListName struct {
	Bucket Bucket
	Key    string
	Slot   uint32 // 1 + the slot that holds an inbox's cursor, or 0
}

// IsInbox reports whether the list is an inbox.
func (n ListName) IsInbox() bool { return n.Slot != 0 }

// Address returns the address of the inbox that n names.
func (n ListName) Address() wake.Address {
	id, _ := wake.ParseID([]byte(n.Key))
	return wake.Address{ID: id, Slot: n.Slot - 1}
}

// A List is a sequence of entries, appended at the tail and trimmed at the head.
// An entry keeps its position for as long as the list exists. An entry may end in a body,
// which counts toward its size and stays alive as long as it does.
type List struct {
	name ListName
	x    *Index

	known   bool // the positions below are set
	dropped bool
	grown   bool // it is in Index.grown

	// The database file has the entries up to base, and the parts have the rest. The head
	// of an inbox is only the latest that this handle has seen of its cursor.
	head, base, tail codec.Position
	parts            []*part // oldest first
	spareRuns        []run
	chunk            chunk // the one last read

	slot *journal.Slot // of an inbox, once looked up; it is the inbox's while it has tag
	tag  uint64
}

func (x *Index) list(name ListName) *List {
	l, ok := x.lists[name]
	if !ok {
		l = &List{name: name, x: x}
		x.lists[name] = l
	}
	return l
}

// List returns a list. One that does not exist is empty.
func (tx *Tx) List(name ListName) *List {
	tx.x.flush()
	l := tx.x.list(name)
	if !l.known {
		l.load()
	}
	return l
}

// load finds the ends of a list that is in no layer.
func (l *List) load() {
	l.head, l.tail = codec.Position{}, codec.Position{}
	if !l.name.IsInbox() {
		if r := l.x.host.Disk().Get(boltfile.ListBucket, CatalogKey(l.name)); r.Key != nil {
			stored := ParseCatalog(r)
			l.head, l.tail = stored.Head, stored.Tail
		}
	} else if slot := l.liveSlot(l.x.j.Slots()); slot != nil {
		l.tail = BaseOf(slot)
		l.head = unpack(slot.Cursor.Load(), l.tail)
	}
	l.base, l.known = l.tail, true
}

// Name returns the list's name.
func (l *List) Name() ListName { return l.name }

// Head returns the position of the first entry.
func (l *List) Head() codec.Position {
	if l.name.IsInbox() {
		if l.head = l.cursorNear(l.x.j.Slots(), l.tail); !l.head.UpTo(l.tail) {
			dberr.Must(dberr.Corrupt("the cursor of the inbox %s is past its end", l.name.Key))
		}
	}
	return l.head
}

// Tail returns the position that the next entry will get.
func (l *List) Tail() codec.Position { return l.tail }

// Len returns the number of entries.
func (l *List) Len() uint64 { return l.tail.Seq - l.Head().Seq }

// Bytes returns the total size of the entries.
func (l *List) Bytes() uint64 { return l.tail.Bytes() - l.Head().Bytes() }

// Fits reports whether size more bytes would keep the list within limit.
func (l *List) Fits(size, limit uint64) bool {
	// The head as last seen usually decides, which spares the reader's cache line.
	return l.tail.Bytes()-l.head.Bytes()+size <= limit || l.Bytes()+size <= limit
}

func (l *List) partIn(y *layer) *part {
	if n := len(l.parts); n > 0 && l.parts[n-1].layer == y {
		return l.parts[n-1]
	}
	return nil
}

// bind makes sure that the active segment has a number for the list.
func (l *List) bind() *part {
	tx := &l.x.tx
	if y := tx.layer(); l.partIn(y) == nil {
		op := append(tx.reserve(len(l.name.Bucket)+len(l.name.Key)), opBind)
		op = binary.AppendUvarint(codec.AppendField(codec.AppendField(op, l.name.Bucket), l.name.Key), uint64(l.name.Slot))
		tx.emit(codec.AppendPosition(codec.AppendPosition(op, l.head), l.tail))
	}
	return l.parts[len(l.parts)-1]
}

// start begins an operation on the list, of size bytes beyond its numbers.
func (l *List) start(code byte, size int) []byte {
	number := l.bind().number
	l.x.tx.durable = true
	return binary.AppendUvarint(append(l.x.tx.reserve(size), code), number)
}

// Append adds one entry, the parts joined, and returns its position. An inbox
// is appended to with [Tx.FanOut].
func (l *List) Append(parts ...[]byte) codec.Position { return l.AppendWith(codec.Body{}, parts...) }

// AppendWith is Append for an entry that may end in a body, as for [Tx.PutRow].
func (l *List) AppendWith(body codec.Body, parts ...[]byte) codec.Position {
	at, size := l.tail, totalSize(parts)
	l.x.tx.emit(withBody(appendParts(l.start(opAppend, size), size, parts), opAppendRef, body))
	return at
}

func totalSize(parts [][]byte) (size int) {
	for _, part := range parts {
		size += len(part)
	}
	return size
}

func appendParts(op []byte, size int, parts [][]byte) []byte {
	op = binary.AppendUvarint(op, uint64(size))
	for _, part := range parts {
		op = append(op, part...)
	}
	return op
}

// Trim removes the entries before head, however many they are, in one small operation.
func (l *List) Trim(head codec.Position) {
	if head != l.head {
		l.x.tx.emit(codec.AppendPosition(l.start(opTrim, 0), head))
	}
}

// Drop removes the list. A later one of the same name may start at any position.
func (l *List) Drop() { l.x.tx.emit(l.start(opDrop, 0)) }

// A Target is a list, and the bytes that go in front of shared data in it.
type Target struct {
	List   ListName
	Prefix []byte
}

// A Group is targets that get the same data, which is journalled once. It remembers what
// it has looked up, so keep it for as long as its targets stay the same.
type Group struct {
	layer   uint64 // the id of the layer that knows the group as number
	number  uint64
	durable bool

	Targets []Target // in which a list may occur repeatedly
	lists   []*List
	changes uint64 // of the index, when lists was filled
}

// Lists returns the list of each of the group's targets.
func (tx *Tx) Lists(g *Group) []*List {
	if tx.x.flush(); g.changes != tx.x.changes {
		g.lists, g.changes, g.durable = g.lists[:0], tx.x.changes, false
		for _, t := range g.Targets {
			g.lists, g.durable = append(g.lists, tx.List(t.List)), g.durable || !t.List.IsInbox()
		}
	}
	return g.lists
}

// FanOut appends to each target its prefix, the parts and the body, which may be none. If all
// the targets are inboxes, their lists show it only once [Tx.List] or [Tx.Lists] is called.
func (tx *Tx) FanOut(g *Group, body codec.Body, parts ...[]byte) {
	if y := tx.layer(); g.layer != y.id {
		size := 0
		for i, l := range tx.Lists(g) {
			l.bind().own = true
			size += 2*binary.MaxVarintLen32 + len(g.Targets[i].Prefix)
		}
		op := binary.AppendUvarint(append(tx.reserve(size), opGroup), uint64(len(g.lists)))
		for i, l := range g.lists {
			op = codec.AppendField(binary.AppendUvarint(op, l.partIn(y).number), g.Targets[i].Prefix)
		}
		g.layer, g.number = y.id, uint64(len(y.groups))
		tx.emit(op)
	}
	size := totalSize(parts)
	op := appendParts(binary.AppendUvarint(append(tx.reserve(size), opFanOut), g.number), size, parts)
	if y := tx.x.active; body.None() { // what emit would do, without decoding the operation again
		tx.end += uint32(len(op))
		tx.x.fanOut(y, y.groups[g.number], span{at: tx.end - uint32(size), size: uint32(size)})
	} else {
		tx.emit(withBody(op, opFanOutRef, body))
	}
	if g.durable {
		tx.durable = true
		tx.x.flush()
	}
}

// ListNames returns the names of the lists in a bucket that have entries. It is for
// checks: it reads the whole catalog.
func (tx *Tx) ListNames(bucket Bucket) (names []ListName) {
	all := map[ListName]bool{}
	for _, stored := range Catalog(tx.x.host.Disk(), ListKind) {
		all[stored.Name] = true
	}
	for name, l := range tx.x.lists {
		all[name] = all[name] || len(l.parts) > 0
	}
	for name, exists := range all {
		if exists && name.Bucket == bucket && tx.List(name).Len() > 0 {
			names = append(names, name)
		}
	}
	return names
}
