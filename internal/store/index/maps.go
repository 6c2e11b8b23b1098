package index

import (
	"bytes"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// A Row is a key, its value, and the body that it keeps alive if there is one.
type Row struct {
	Key, Value []byte
	Body       codec.Body
}

// Get returns the value of key, or nil if there is no such row. An empty value
// is not nil.
func (tx *Tx) Get(bucket Bucket, key []byte) []byte { return tx.Row(bucket, key).Value }

// Row is Get for a row that may have a body.
func (tx *Tx) Row(bucket Bucket, key []byte) Row {
	if r, ok := find(tx.x.layers, bucket, key); ok || len(key) == 0 {
		return r
	}
	return tx.stored(tx.x.host.Disk().Get(bucket, key))
}

// find returns the latest change to a row in layers, and whether there is one.
func find(layers []*layer, bucket Bucket, key []byte) (Row, bool) {
	for _, y := range slices.Backward(layers) {
		t := y.tables[bucket]
		if r, ok := t.get(key); ok {
			return t.public(r), true
		}
	}
	return Row{}, false
}

// stored returns a row of the database file, with its value put together if need be.
func (tx *Tx) stored(r boltfile.Row) Row {
	if !r.Overflow.None() {
		r.Value = tx.ReadBody(r.Overflow)
	}
	return Row{Key: r.Key, Value: r.Value, Body: r.Body}
}

// Put sets a row. The key has 1 to 32,768 bytes; see [codec.AppendField].
func (tx *Tx) Put(bucket Bucket, key, value []byte) { tx.PutRow(bucket, Row{Key: key, Value: value}) }

// PutRow is Put for a row that may have a body. The body is new in this transaction, or
// some row or entry had it when the transaction began.
func (tx *Tx) PutRow(bucket Bucket, r Row) {
	if len(r.Key) == 0 || len(r.Key) > boltfile.MaxKeySize {
		dberr.Must(fmt.Errorf("%w: a key in %s has %d bytes, and must have 1 to %d", dberr.ErrNameTooLong, bucket, len(r.Key), boltfile.MaxKeySize))
	}
	op := append(tx.reserve(len(bucket)+len(r.Key)+len(r.Value)), opPut)
	op = codec.AppendField(codec.AppendField(codec.AppendField(op, bucket), r.Key), r.Value)
	tx.change(bucket, withBody(op, opPutRef, r.Body))
}

// withBody turns op into the operation code with a body, unless that is none.
func withBody(op []byte, code byte, body codec.Body) []byte {
	if body.None() {
		return op
	}
	op[0] = code
	return body.Append(op)
}

// Delete removes a row, if it exists.
func (tx *Tx) Delete(bucket Bucket, key []byte) {
	x := tx.x
	older := x.layers
	var newest row
	var changed bool
	if x.active != nil {
		older = older[:len(older)-1]
		newest, changed = x.active.tables[bucket].get(key)
	}
	if len(key) == 0 || changed && newest.deleted() {
		return
	}
	beneath, ok := find(older, bucket, key)
	code := byte(opDelete)
	if ok && beneath.Value == nil || !ok && x.host.Disk().Get(bucket, key).Key == nil {
		if code = opForget; !changed {
			return
		}
	}
	op := append(tx.reserve(len(bucket)+len(key)), code)
	tx.change(bucket, codec.AppendField(codec.AppendField(op, bucket), key))
}

func (tx *Tx) change(bucket Bucket, op []byte) {
	tx.durable, tx.changed = true, AppendOnce(tx.changed, bucket)
	tx.version(bucket).Add(1)
	tx.emit(op)
}

// Version returns a number that is different whenever the map may have changed,
// so that what was read from it can be kept between transactions.
func (tx *Tx) Version(bucket Bucket) uint64 { return tx.version(bucket).Load() }

func (tx *Tx) version(bucket Bucket) *atomic.Uint64 {
	return tx.x.j.Version(journal.Hash(string(bucket)))
}

// Discard makes the rows whose keys start with prefix garbage, however many they are.
// Checkpoints delete them as their space is needed. No such key may be read or written
// again, and a scan of the whole map has to leave them out: see [Tx.Discarded].
func (tx *Tx) Discard(bucket Bucket, prefix []byte) {
	tx.Put(boltfile.GarbageBucket, append(garbageRowsPrefix(bucket), prefix...), nil)
}

// Discarded returns a function that reports whether a key of a map is garbage. It reads
// all the map's discarded prefixes, so it is for checks.
func (tx *Tx) Discarded(bucket Bucket) func(key []byte) bool {
	var prefixes Prefixes
	start := garbageRowsPrefix(bucket)
	for key := range tx.Scan(boltfile.GarbageBucket, start) {
		prefixes = prefixes.With(key[len(start):])
	}
	return prefixes.Cover
}

// Prefixes is a sorted set of keys, none of which starts with another.
type Prefixes [][]byte

// With returns the set with a prefix that sorts after all those in it.
func (p Prefixes) With(prefix []byte) Prefixes {
	if p.Cover(prefix) {
		return p
	}
	return append(p, prefix)
}

// Cover reports whether key starts with one of the prefixes.
func (p Prefixes) Cover(key []byte) bool {
	i, found := slices.BinarySearchFunc(p, key, bytes.Compare)
	return found || i > 0 && bytes.HasPrefix(key, p[i-1])
}
