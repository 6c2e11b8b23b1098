package boltfile

import (
	"bytes"

	bolt "go.etcd.io/bbolt"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// A Writer changes one bucket during [File.Commit]. A method that fails aborts the commit.
type Writer struct{ b *bolt.Bucket }

// Writer returns a Writer for a bucket, and creates the bucket if it is missing.
func (f *File) Writer(name Bucket) Writer {
	b, err := f.tx.CreateBucketIfNotExists([]byte(name))
	dberr.Must(err)
	if b.Sequence() == 0 {
		dberr.Must(b.SetSequence(bucketMark([]byte(name))))
	}
	delete(f.cursors, name)
	return Writer{b}
}

// Put sets a row to a copy of value.
func (w Writer) Put(key, value []byte) {
	w.PutOwned(key, append(make([]byte, 0, len(value)+ChecksumSize), value...))
}

// PutOwned is Put without the copy: it keeps value until the commit, and appends
// the checksum in place if value has [ChecksumSize] bytes of spare capacity.
func (w Writer) PutOwned(key, value []byte) { dberr.Must(w.b.Put(key, seal(key, value))) }

// Delete removes a row, if it exists.
func (w Writer) Delete(key []byte) { dberr.Must(w.b.Delete(key)) }

// DeleteRange removes the rows from first to last, both included.
func (w Writer) DeleteRange(first, last []byte) {
	var keys [][]byte
	c := w.b.Cursor()
	for k, _ := c.Seek(first); k != nil && bytes.Compare(k, last) <= 0; k, _ = c.Next() {
		keys = append(keys, k)
	}
	for _, k := range keys {
		w.Delete(k)
	}
}

// MarkChunks records that the bucket's rows are chunks of lists, for [File.CheckChunkCounts].
func (w Writer) MarkChunks() { dberr.Must(w.b.SetSequence(w.b.Sequence() | markChunks)) }
