package boltfile

import (
	"bytes"

	bolt "go.etcd.io/bbolt"

	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// A Bucket names a bbolt bucket. It holds either one ordered map or the entries
// of lists, and comes into being with its first row.
type Bucket string

// MaxKeySize is the length of the longest key.
const MaxKeySize = bolt.MaxKeySize

// ChunkSize is the most bytes that one value holds. bbolt keeps several values in a leaf,
// rewrites the whole leaf when one changes, and cannot read a leaf of more than 2 GiB.
const ChunkSize = 64<<10 - 256

// A Row is a key and its value. The zero Row, whose Key is nil, stands for no row.
type Row struct {
	Key, Value []byte
	Body       codec.Body // a body that the row keeps alive
	Overflow   codec.Body // holds the value, if that is larger than a chunk
}

// Refers reports whether the row has a Body or an Overflow.
func (r *Row) Refers() bool { return !r.Body.None() || !r.Overflow.None() }

// A Cursor reads the rows of a bucket in order. It verifies each row's checksum, and
// aborts the transaction at a damaged one.
type Cursor struct {
	f *File
	c *bolt.Cursor // nil if the bucket has no rows
}

// Cursor returns a new cursor on a bucket, which need not exist.
func (f *File) Cursor(bucket Bucket) Cursor { return Cursor{f, f.cursor(bucket)} }

// Seek moves to the first row at or after key, which is not empty, and returns that
// row.
func (c Cursor) Seek(key []byte) Row { return c.f.move(c.c, key) }

// Next moves to the next row, and returns that row.
func (c Cursor) Next() Row { return c.f.move(c.c, nil) }

// cursor returns a new cursor on a bucket, or nil if it has no rows.
func (f *File) cursor(bucket Bucket) (c *bolt.Cursor) {
	shared, ok := f.cursors[bucket]
	if ok && shared != nil {
		return shared.Bucket().Cursor()
	}
	if !ok {
		dberr.Must(f.Guard(func() error {
			if b := f.tx.Bucket([]byte(bucket)); b != nil {
				if first, _ := b.Cursor().First(); first != nil {
					shared, c = b.Cursor(), b.Cursor()
				}
			}
			return nil
		}))
		f.cursors[bucket] = shared
	}
	return c
}

// Seek returns the first row of a bucket at or after key.
func (f *File) Seek(bucket Bucket, key []byte) Row {
	c, ok := f.cursors[bucket]
	if !ok {
		c = f.cursor(bucket)
	}
	return f.move(c, key)
}

// move puts c at or after key, or on the next row if key is nil, and returns
// that row once its checksum has been verified.
func (f *File) move(c *bolt.Cursor, key []byte) Row {
	if c == nil {
		return Row{}
	}
	var row Row
	dberr.Must(f.Guard(func() (err error) {
		var k, v []byte
		if key == nil {
			k, v = c.Next()
		} else {
			k, v = c.Seek(key)
		}
		if k != nil {
			row, err = unseal(k, v)
		}
		return err
	}))
	if f.read += int64(len(row.Key) + len(row.Value)); f.read > residentBytes {
		f.DropPages()
	}
	return row
}

// residentBytes is how much a File reads before it drops its pages. That bounds the memory of a
// process that reads a large backlog, and the time that each drop takes under the write lock.
const residentBytes = 16 << 20

// Get returns the row with a key.
func (f *File) Get(bucket Bucket, key []byte) Row {
	if r := f.Seek(bucket, key); string(r.Key) == string(key) {
		return r
	}
	return Row{}
}

// Buckets returns the names of all buckets.
func (f *File) Buckets() (names []Bucket) {
	dberr.Must(f.Guard(func() error {
		return f.tx.ForEach(func(name []byte, b *bolt.Bucket) error {
			if b == nil {
				return dberr.Corrupt("%.60q is not a bucket", name)
			}
			names = append(names, Bucket(name))
			return nil
		})
	}))
	return names
}

// LargeRows returns the keys of a bucket's rows whose values are larger than a chunk. It
// reads no value, and must be called under [File.Guard].
func (f *File) LargeRows(bucket Bucket) (keys [][]byte) {
	dberr.Must(f.tx.Bucket([]byte(bucket)).ForEach(func(key, sealed []byte) error {
		if len(sealed) > ChunkSize+2*codec.BodySize+ChecksumSize {
			keys = append(keys, bytes.Clone(key))
		}
		return nil
	}))
	return keys
}
