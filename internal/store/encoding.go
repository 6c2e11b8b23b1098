package store

import (
	"encoding/binary"

	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/index"
)

// A Decoder reads what [AppendField], [AppendUints] and [AppendPosition] have appended.
type Decoder = codec.Decoder

// A Position is a place between two entries of a list.
type Position = codec.Position

// The data that transactions work on. Package index describes each.
type (
	// A Bucket holds one ordered map, or the entries of lists.
	Bucket = index.Bucket
	// A Row is a key, its value and perhaps a body.
	Row = index.Row
	// A List is a sequence of entries, appended at the tail and trimmed at the head.
	List = index.List
	// A ListName names a list.
	ListName = index.ListName
	// A Watch tells which rows of a map have changed.
	Watch = index.Watch
	// A Target is a list, and the bytes that go in front of shared data in it.
	Target = index.Target
)

// MaxInbox is the most that an inbox may hold.
const MaxInbox = index.MaxInbox

// NewDecoder returns a Decoder for data.
func NewDecoder(data []byte) Decoder { return codec.NewDecoder(data) }

// AppendField appends a string with its length in front. As part of a key it is
// never empty and never the prefix of another field, so any name will do.
func AppendField[T ~string | ~[]byte](dst []byte, field T) []byte {
	return codec.AppendField(dst, field)
}

// AppendUints appends numbers as unsigned varints.
func AppendUints(dst []byte, numbers ...uint64) []byte { return codec.AppendUints(dst, numbers...) }

// AppendPosition appends a list position.
func AppendPosition(dst []byte, p Position) []byte { return codec.AppendPosition(dst, p) }

// CheckDecoded aborts the transaction with [ErrCorrupt] if d, which has decoded the
// row at key, met malformed data.
func (tx *Tx) CheckDecoded(d *Decoder, bucket Bucket, key []byte) {
	if !d.OK() {
		dberr.Must(Corrupt("the row %.60q in %s is malformed", key, bucket))
	}
}

var be = binary.BigEndian

// An Allowance is room that inboxes are known to have: see [index.Tx.Allow].
type Allowance = index.Allowance
