package index

import (
	"bytes"
	"encoding/binary"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// This file has the layout of lists, bodies and garbage in the database file.

var be = binary.BigEndian

// The first byte of a key in the catalog of lists.
const (
	ListKind  byte = 'l'
	InboxKind byte = 'i'
)

// A Stored is a list's row in the catalog.
type Stored struct {
	Name       ListName
	Head, Tail codec.Position
	// Dropped means that the row is only there until the list's chunks have been deleted.
	Dropped bool
}

// CatalogKey returns the key of a list's row in the catalog.
func CatalogKey(name ListName) []byte {
	kind := ListKind
	if name.IsInbox() {
		kind = InboxKind
	}
	return append(codec.AppendField([]byte{kind}, name.Bucket), name.Key...)
}

// Row returns the encoding of s.
func (s Stored) Row() boltfile.Row {
	value := binary.AppendUvarint(codec.AppendPosition(codec.AppendPosition(nil, s.Head), s.Tail), uint64(s.Name.Slot))
	if s.Dropped {
		value = append(value, 1)
	}
	return boltfile.Row{Key: CatalogKey(s.Name), Value: value}
}

// ParseCatalog is the inverse of [Stored.Row].
func ParseCatalog(r boltfile.Row) Stored {
	k, v := codec.NewDecoder(r.Key[1:]), codec.NewDecoder(r.Value)
	s := Stored{Name: ListName{Bucket: Bucket(k.Field()), Key: string(k.Rest())}, Head: v.Position(), Tail: v.Position()}
	s.Name.Slot = uint32(v.Uint())
	s.Dropped = v.More() && v.Uint()&1 != 0
	if !k.OK() || !v.OK() || !s.Head.UpTo(s.Tail) || !bytes.Equal(CatalogKey(s.Name), r.Key) {
		dberr.Must(dberr.Corrupt("the list %.60q has a malformed head or tail", r.Key))
	}
	return s
}

// Catalog returns the stored lists of one kind.
func Catalog(f *boltfile.File, kind byte) (lists []Stored) {
	c := f.Cursor(boltfile.ListBucket)
	for r := c.Seek([]byte{kind}); r.Key != nil && r.Key[0] == kind; r = c.Next() {
		lists = append(lists, ParseCatalog(r))
	}
	return lists
}

// A Chunk is one row of a list: whole entries, or a part of a large one. Only its last
// entry can end in a body.
type Chunk struct {
	Data       []byte
	Body       codec.Body
	Start, End uint64 // offsets in the list
	// Seq is the number of the entry at Start. It is missing if Start is inside an entry,
	// and in chunks that format 1 wrote.
	Seq    uint64
	HasSeq bool
}

// ChunkKey returns the key of the chunk that ends at an offset, without its Seq.
func ChunkKey(name ListName, end uint64) []byte {
	return be.AppendUint64(append(make([]byte, 0, len(name.Key)+16), name.Key...), end)
}

// ParseChunk reports whether r is a chunk of a list, and returns it.
func ParseChunk(name ListName, r boltfile.Row) (c Chunk, ok bool) {
	numbers, ok := bytes.CutPrefix(r.Key, []byte(name.Key))
	if !ok || len(numbers) != 8 && len(numbers) != 16 {
		return c, false
	}
	c = Chunk{Data: r.Value, Body: r.Body, End: be.Uint64(numbers), HasSeq: len(numbers) == 16}
	if c.HasSeq {
		c.Seq = be.Uint64(numbers[8:])
	}
	c.Start = c.End - uint64(len(c.Data)) - uint64(c.Body.Size)
	return c, c.Start <= c.End
}

// BodyKey returns the key of a body's reference count, and the prefix of its chunks' keys.
func BodyKey(id uint64) []byte { return be.AppendUint64(make([]byte, 0, 12), id) }

// BodyChunkKey returns the key of a body's chunk that ends at an offset.
func BodyChunkKey(id uint64, end uint32) []byte { return be.AppendUint32(BodyKey(id), end) }

// The first byte of a key in the bucket of garbage says what follows it.
const (
	GarbageBody byte = 'b' // the key of a body that had no references left
	GarbageList byte = 'l' // the catalog key of a list with chunks before its head
	GarbageRows byte = 'r' // a bucket as a field, and the prefix of discarded rows
)

func garbageRowsPrefix(bucket Bucket) []byte { return codec.AppendField([]byte{GarbageRows}, bucket) }
