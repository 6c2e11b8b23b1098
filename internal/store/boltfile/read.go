package boltfile

import (
	bolt "go.etcd.io/bbolt"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// A Bucket names a bbolt bucket. It holds either one ordered map or the entries
// of lists, and comes into being with its first row.
type Bucket string

// MaxKeySize is the length of the longest key.
const MaxKeySize = bolt.MaxKeySize

// A Cursor reads the rows of a bucket in order. It verifies each row's checksum, and
// aborts the transaction at a damaged one.
type Cursor struct {
	f *File
	c *bolt.Cursor // nil if the bucket has no rows
}

// Cursor returns a new cursor on a bucket, which need not exist.
func (f *File) Cursor(bucket Bucket) Cursor { return Cursor{f, f.cursor(bucket)} }

// Seek moves to the first row at or after key, which is not empty, and returns that
// row or a nil key.
func (c Cursor) Seek(key []byte) (k, v []byte) { return c.f.move(c.c, key) }

// Next moves to the next row, and returns that row or a nil key.
func (c Cursor) Next() (k, v []byte) { return c.f.move(c.c, nil) }

// cursor returns a new cursor on a bucket, or nil if it has no rows.
func (f *File) cursor(bucket Bucket) (c *bolt.Cursor) {
	shared, ok := f.cursors[bucket]
	if ok && shared != nil {
		return shared.Bucket().Cursor()
	}
	if !ok {
		dberr.Must(f.guard(func() error {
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

// Seek returns the first row of a bucket at or after key, or a nil key.
func (f *File) Seek(bucket Bucket, key []byte) (k, v []byte) {
	c, ok := f.cursors[bucket]
	if !ok {
		c = f.cursor(bucket)
	}
	return f.move(c, key)
}

// move puts c at or after key, or on the next row if key is nil, and returns
// that row once its checksum has been verified.
func (f *File) move(c *bolt.Cursor, key []byte) (k, v []byte) {
	if c == nil {
		return nil, nil
	}
	dberr.Must(f.guard(func() (err error) {
		if key == nil {
			k, v = c.Next()
		} else {
			k, v = c.Seek(key)
		}
		if k != nil {
			v, err = unseal(k, v)
		}
		return err
	}))
	return k, v
}

// Get returns the value of key, or nil.
func (f *File) Get(bucket Bucket, key []byte) []byte {
	if k, v := f.Seek(bucket, key); string(k) == string(key) {
		return v
	}
	return nil
}
