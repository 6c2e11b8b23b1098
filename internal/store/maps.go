package store

import (
	"bytes"
	"fmt"
	"iter"
	"sync/atomic"

	"github.com/tidwall/btree"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// A Bucket names a bbolt bucket. It holds either one ordered map or the entries
// of lists, and comes into being with its first row.
type Bucket = boltfile.Bucket

// A table is the changes to one map since the last checkpoint.
type table struct {
	rows *btree.BTreeG[row]
	hint btree.PathHint // most keys are near the last one
	// masked has the keys of bbolt's rows that were deleted. A value, if not nil, is
	// the last key of a run of masked rows that starts there. Scans jump over such a
	// run, so that taking rows from the front one by one is not quadratic. Keys are
	// only ever added, so a run stays valid.
	masked map[string][]byte
}

type row struct{ key, value []byte }

func newTable() *table {
	less := func(a, b row) bool { return bytes.Compare(a.key, b.key) < 0 }
	return &table{rows: btree.NewBTreeGOptions(less, btree.Options{NoLocks: true, Degree: 12}), masked: map[string][]byte{}}
}

func (t *table) put(key, value []byte) { t.rows.SetHint(row{key, value}, &t.hint) }

func (t *table) delete(key []byte, mask bool) {
	t.rows.DeleteHint(row{key: key}, &t.hint)
	if mask {
		t.masked[string(key)] = nil
	}
}

func (t *table) get(key []byte) (row, bool) {
	if t == nil {
		return row{}, false
	}
	return t.rows.GetHint(row{key: key}, &t.hint)
}

func (t *table) masks(key []byte) bool {
	if t == nil {
		return false
	}
	_, ok := t.masked[string(key)]
	return ok
}

// seek returns the first changed row after key, or at it unless after is set.
func (t *table) seek(key []byte, after bool) (found row) {
	if t != nil {
		t.rows.Ascend(row{key: key}, func(r row) bool {
			if after && bytes.Equal(r.key, key) {
				return true
			}
			found = r
			return false
		})
	}
	return found
}

// unmasked moves c, which is on the row k, to the first row that is not masked.
func (t *table) unmasked(c boltfile.Cursor, k, v []byte) (_, _ []byte) {
	first, last := k, []byte(nil)
	for k != nil && t.masks(k) {
		if reach := t.masked[string(k)]; reach != nil {
			k, _ = c.Seek(reach)
		}
		last = k
		k, v = c.Next()
	}
	if last != nil && !bytes.Equal(first, last) && !bytes.Equal(t.masked[string(first)], last) {
		t.masked[string(first)] = bytes.Clone(last)
	}
	return k, v
}

// Get returns the value of key, or nil if there is no such row. An empty value
// is not nil.
func (tx *Tx) Get(bucket Bucket, key []byte) []byte {
	t := tx.s.index.tables[bucket]
	if r, ok := t.get(key); ok {
		return r.value
	}
	if len(key) == 0 || t.masks(key) {
		return nil
	}
	return tx.disk().Get(bucket, key)
}

// Put sets a row. The key has 1 to 32,768 bytes; see [AppendField].
func (tx *Tx) Put(bucket Bucket, key, value []byte) {
	if len(key) == 0 || len(key) > boltfile.MaxKeySize {
		dberr.Must(fmt.Errorf("%w: a key in %s has %d bytes, and must have 1 to %d", ErrNameTooLong, bucket, len(key), boltfile.MaxKeySize))
	}
	op := append(tx.reserve(len(bucket)+len(key)+len(value)), opPut)
	tx.change(bucket, AppendField(AppendField(AppendField(op, bucket), key), value))
}

// Delete removes a row, if it exists.
func (tx *Tx) Delete(bucket Bucket, key []byte) {
	t, code := tx.s.index.tables[bucket], byte(opDelete)
	if len(key) == 0 || t.masks(key) || tx.disk().Get(bucket, key) == nil {
		if _, ok := t.get(key); !ok {
			return
		}
		code = opForget
	}
	op := append(tx.reserve(len(bucket)+len(key)), code)
	tx.change(bucket, AppendField(AppendField(op, bucket), key))
}

func (tx *Tx) change(bucket Bucket, op []byte) {
	tx.durable, tx.changed = true, appendOnce(tx.changed, bucket)
	tx.version(bucket).Add(1)
	tx.emit(op)
}

// Version returns a number that is different whenever the map may have changed,
// so that what was read from it can be kept between transactions.
func (tx *Tx) Version(bucket Bucket) uint64 { return tx.version(bucket).Load() }

func (tx *Tx) version(bucket Bucket) *atomic.Uint64 {
	return tx.s.j.Version(journal.Hash(string(bucket)))
}

// Scan yields the rows whose keys start with prefix, in order. The loop may
// change the map, and sees what it changes further on.
func (tx *Tx) Scan(bucket Bucket, prefix []byte) iter.Seq2[[]byte, []byte] {
	return tx.ScanFrom(bucket, prefix, prefix)
}

// ScanFrom is Scan starting at the key from, which starts with prefix.
func (tx *Tx) ScanFrom(bucket Bucket, prefix, from []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		if len(from) == 0 {
			from = []byte{0}
		}
		c := tx.disk().Cursor(bucket)
		k, v := c.Seek(from)
		for at, after := from, false; ; after = true {
			t := tx.s.index.tables[bucket]
			if bytes.HasPrefix(k, prefix) {
				k, v = t.unmasked(c, k, v)
			}
			next := t.seek(at, after)
			if next.key == nil || k != nil && bytes.Compare(k, next.key) < 0 {
				next = row{k, v}
			}
			if next.key == nil || !bytes.HasPrefix(next.key, prefix) || !yield(next.key, next.value) {
				return
			}
			if at = next.key; bytes.Equal(k, at) {
				k, v = c.Next()
			}
		}
	}
}

// First returns the first row whose key starts with prefix, or a nil key.
func (tx *Tx) First(bucket Bucket, prefix []byte) (key, value []byte) {
	for key, value := range tx.Scan(bucket, prefix) {
		return key, value
	}
	return nil, nil
}
