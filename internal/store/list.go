package store

import (
	"bytes"
	"encoding/binary"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// A ListName names a list. Of the keys in one bucket, none may be the prefix of
// another.
type ListName struct {
	Bucket Bucket
	Key    string
	slot   uint32 // 1 + the slot that holds an inbox's cursor, or 0
}

func (n ListName) isInbox() bool { return n.slot != 0 }

// A List is a sequence of entries, appended at the tail and trimmed at the head.
// An entry keeps its position for as long as the list exists.
type List struct {
	name ListName
	tx   *Tx

	known   bool // the positions below are set
	bound   bool // an opBind in the log has given the list its number
	dropped bool
	number  uint64

	// bbolt has the entries up to base and the log has the rest. The head of an
	// inbox is only the latest that this handle has seen of its cursor.
	head, base, tail Position
	runs             []run
	group            *group // the last group that the list was added to
	chunk            chunk  // the chunk last read from bbolt

	slot *journal.Slot // an inbox's slot, once found; valid while slot.ID[0] equals tag
	tag  uint64
}

// A chunk is one bbolt value of a list: whole entries, or part of a large one.
// Its key is the list's key and the offset of its end.
type chunk struct {
	from *boltfile.File
	data []byte
	end  uint64
}

func chunkKey(name ListName, end uint64) []byte {
	return be.AppendUint64(append(make([]byte, 0, len(name.Key)+8), name.Key...), end)
}

// catalogKey returns the key of a list's head and tail in the catalog, the bucket
// "lists".
func catalogKey(name ListName) []byte {
	kind := listKind
	if name.isInbox() {
		kind = inboxKind
	}
	return append(AppendField([]byte{kind}, name.Bucket), name.Key...)
}

const listKind, inboxKind byte = 'l', 'i'

// parseCatalog reads a row of the bucket "lists".
func parseCatalog(key, value []byte) *List {
	k, v := NewDecoder(key[1:]), NewDecoder(value)
	l := &List{name: ListName{Bucket: Bucket(k.Field()), Key: string(k.Rest())}, head: v.Position(), tail: v.Position()}
	l.name.slot, l.base = uint32(v.Uint()), l.tail
	if !k.OK() || !v.OK() || !l.head.UpTo(l.tail) || !bytes.Equal(catalogKey(l.name), key) {
		dberr.Must(Corrupt("the list %.60q has a malformed head or tail", key))
	}
	return l
}

// List returns a list. One that does not exist is empty.
func (tx *Tx) List(name ListName) *List {
	l := tx.s.index.list(name)
	l.tx = tx
	if l.known {
		return l
	}
	l.head, l.tail = Position{}, Position{}
	if name.isInbox() {
		if slot := name.liveSlot(tx.s.j.Slots()); slot != nil {
			l.tail = baseOf(slot)
			l.head = unpack(slot.Cursor.Load(), l.tail)
		}
	} else {
		key := catalogKey(name)
		if value := tx.disk().Get(boltfile.ListBucket, key); value != nil {
			stored := parseCatalog(key, value)
			l.head, l.tail = stored.head, stored.tail
		}
	}
	l.base, l.known = l.tail, true
	return l
}

// Head returns the position of the first entry.
func (l *List) Head() Position {
	if l.name.isInbox() {
		l.followCursor(l.tx.s.j.Slots())
	}
	return l.head
}

// Tail returns the position that the next entry will get.
func (l *List) Tail() Position { return l.tail }

// Len returns the number of entries.
func (l *List) Len() uint64 { return l.tail.Seq - l.Head().Seq }

// Bytes returns the total size of the entries.
func (l *List) Bytes() uint64 { return l.tail.Bytes() - l.Head().Bytes() }

// Fits reports whether size more bytes would keep the list within limit.
func (l *List) Fits(size, limit uint64) bool {
	// Try the cached head first: loading the cursor takes the reader's cache line.
	return l.tail.Bytes()-l.head.Bytes()+size <= limit || l.Bytes()+size <= limit
}

// bind makes sure that the log has a number for the list.
func (l *List) bind() uint64 {
	if !l.bound {
		op := append(l.tx.reserve(len(l.name.Bucket)+len(l.name.Key)), opBind)
		op = binary.AppendUvarint(AppendField(AppendField(op, l.name.Bucket), l.name.Key), uint64(l.name.slot))
		l.tx.emit(AppendPosition(AppendPosition(op, l.head), l.tail))
	}
	return l.number
}

// start begins an operation on the list, of size bytes beyond its numbers.
func (l *List) start(code byte, size int) []byte {
	number := l.bind()
	l.tx.durable = true
	return binary.AppendUvarint(append(l.tx.reserve(size), code), number)
}

// Append adds one entry, the parts joined, and returns its position. An inbox
// is appended to with [Tx.FanOut].
func (l *List) Append(parts ...[]byte) Position {
	at, size := l.tail, totalSize(parts)
	l.tx.emit(appendParts(l.start(opAppend, size), size, parts))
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

// Trim removes the entries before head.
func (l *List) Trim(head Position) {
	if head != l.head {
		l.tx.emit(AppendPosition(l.start(opTrim, 0), head))
	}
}

// Drop removes the list. A later one of the same name may start at any position.
func (l *List) Drop() { l.tx.emit(l.start(opDrop, 0)) }

// At returns the entry at p, which is at or after the head and before the tail,
// and the position of the next. The entry is valid until the next call of At.
func (l *List) At(p Position) (entry []byte, next Position) {
	size := l.sizeAt(p)
	tx, log := l.tx, l.tx.s.index.log
	if p.Seq >= l.base.Seq {
		e := tx.s.index.entryAt(l, p.Seq)
		if entry = e.body.of(log); e.prefix.size > 0 {
			tx.scratch = append(append(tx.scratch[:0], e.prefix.of(log)...), entry...)
			entry = tx.scratch
		}
	} else if entry = l.stored(p.Off)[codec.FrameSize:]; len(entry) < size {
		for tx.scratch = append(tx.scratch[:0], entry...); len(tx.scratch) < size; {
			tx.scratch = append(tx.scratch, l.stored(p.Off+codec.FrameSize+uint64(len(tx.scratch)))...)
		}
		entry = tx.scratch
	}
	return entry[:size:size], p.After(size)
}

// Skip returns the position after the entry at p, without reading the entry.
func (l *List) Skip(p Position) Position { return p.After(l.sizeAt(p)) }

func (l *List) sizeAt(p Position) int {
	if p.Seq >= l.tail.Seq {
		dberr.Must(Corrupt("the list %.60q in %s has no entry %d", l.name.Key, l.name.Bucket, p.Seq))
	}
	if p.Seq >= l.base.Seq {
		return l.tx.s.index.entryAt(l, p.Seq).size()
	}
	data := l.stored(p.Off)
	if len(data) < codec.FrameSize || !p.After(int(be.Uint32(data))).UpTo(l.base) {
		dberr.Must(Corrupt("entry %d of the list %.60q in %s is malformed", p.Seq, l.name.Key, l.name.Bucket))
	}
	return int(be.Uint32(data))
}

// stored returns the list's bytes in bbolt from off to the end of their chunk.
func (l *List) stored(off uint64) []byte {
	c, f := &l.chunk, l.tx.disk()
	if c.from != f || off >= c.end || c.end-off > uint64(len(c.data)) {
		key, data := f.Seek(l.name.Bucket, chunkKey(l.name, off+1))
		end, ok := bytes.CutPrefix(key, []byte(l.name.Key))
		if !ok || len(end) != 8 || be.Uint64(end)-off-1 >= uint64(len(data)) {
			dberr.Must(Corrupt("the list %.60q in %s lacks its bytes at %d", l.name.Key, l.name.Bucket, off))
		}
		*c = chunk{from: f, data: data, end: be.Uint64(end)}
	}
	return c.data[uint64(len(c.data))-(c.end-off):]
}
