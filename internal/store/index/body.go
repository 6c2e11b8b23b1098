package index

import (
	"slices"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// A piece is some of a body's bytes in a segment.
type piece struct {
	offset uint32 // in the body
	data   span
}

func (x *Index) applyBody(y *layer, d *codec.Decoder) {
	id, p := d.Uint(), piece{offset: uint32(d.Uint()), data: readSpan(d, false)}
	if y.bodies == nil {
		y.bodies = map[uint64][]piece{}
	}
	y.bodies[id] = append(y.bodies[id], p)
	// A later piece belongs to a body that a row in an earlier segment keeps alive.
	y.durable = y.durable || p.offset > 0
	cost := listCost(int64(p.data.size))
	y.cost, x.cost = y.cost+cost, x.cost+cost
}

// WriteBody stores some of a body's bytes, which follow those stored before. By the end of
// the transaction that stores the first, a row or an entry must have the body. The body
// lasts for as long as one does.
func (tx *Tx) WriteBody(body codec.Body, offset int, data []byte) {
	op := codec.AppendUints(append(tx.reserve(len(data)), opBody), body.ID, uint64(offset))
	tx.emit(codec.AppendField(op, data))
}

// BodyInChain returns the bytes of a body from offset to the end of their piece, and the
// segment that they are in. They are nil if no segment has them.
func (x *Index) BodyInChain(body codec.Body, offset int) ([]byte, *journal.Segment) {
	for _, y := range slices.Backward(x.layers) {
		for _, p := range y.bodies[body.ID] {
			if skip := offset - int(p.offset); skip >= 0 && skip < int(p.data.size) {
				return p.data.of(y.log)[skip:], &y.seg
			}
		}
	}
	return nil, nil
}

// CopyBody fills dst with the bytes of a body from offset on. It reports false if the body
// no longer exists.
func (tx *Tx) CopyBody(dst []byte, body codec.Body, offset int) bool {
	for len(dst) > 0 {
		data, _ := tx.x.BodyInChain(body, offset)
		if data == nil {
			r := tx.x.host.Disk().Seek(boltfile.BodyBucket, BodyChunkKey(body.ID, uint32(offset)+1))
			if len(r.Key) != codec.BodySize || be.Uint64(r.Key) != body.ID || int(be.Uint32(r.Key[8:]))-offset > len(r.Value) {
				return false
			}
			data = r.Value[len(r.Value)-(int(be.Uint32(r.Key[8:]))-offset):]
		}
		n := copy(dst, data)
		dst, offset = dst[n:], offset+n
	}
	return true
}

// ReadBody returns a copy of a body that a row or an entry has. Under the write lock it is
// only for small bodies.
func (tx *Tx) ReadBody(body codec.Body) []byte {
	data := make([]byte, body.Size)
	if !tx.CopyBody(data, body, 0) {
		dberr.Must(MissingBody(body))
	}
	return data
}

// MissingBody returns the error for a body that should exist and does not.
func MissingBody(body codec.Body) error {
	return dberr.Corrupt("the body %x of %d bytes is missing or incomplete", body.ID, body.Size)
}
