package boltfile

import (
	"cmp"
	"context"
	"errors"
	"iter"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// Commit runs change, and then stamps the file with the state that change returns and
// syncs it. If change returns false, nothing is written. Afterwards f reads the latest
// state, whether or not the commit succeeded.
func (f *File) Commit(ctx context.Context, change func() (Meta, bool)) error {
	// Another program's reader holds a shared flock, and may be using the state before the
	// present one, whose pages this commit can overwrite.
	if err := errors.Join(f.flock(ctx, unix.LOCK_EX), f.flock(ctx, unix.LOCK_SH)); err != nil {
		return err
	}
	if err := f.begin(true); err != nil {
		return err
	}
	err := f.Guard(func() error {
		m, changed := change()
		if !changed {
			return nil
		}
		f.writeMeta(m)
		if err := failpoint.Err("bolt.commit"); err != nil {
			return err
		}
		return withErrno(f.tx.Commit())
	})
	f.mirror.follow(err)
	if f.broken {
		return err
	}
	return cmp.Or(err, f.begin(false))
}

// A Writer changes one bucket during [File.Commit]. A method that fails aborts the commit.
type Writer struct {
	f    *File
	name Bucket
	b    *bolt.Bucket
}

// Writer returns a Writer for a bucket, and creates the bucket if it is missing.
func (f *File) Writer(name Bucket) Writer {
	b, err := f.tx.CreateBucketIfNotExists([]byte(name))
	dberr.Must(err)
	if b.Sequence() == 0 {
		dberr.Must(b.SetSequence(bucketMark([]byte(name))))
	}
	return Writer{f, name, b}
}

// Put sets a row to a copy of r.
func (w Writer) Put(r Row) {
	r.Value = append(make([]byte, 0, len(r.Value)+ChecksumSize), r.Value...)
	w.PutOwned(r)
}

// PutOwned is Put without the copy: it keeps the value until the commit, and appends
// the checksum in place if the value has [ChecksumSize] bytes of spare capacity.
func (w Writer) PutOwned(r Row) {
	sealed := seal(r)
	dberr.Must(w.b.Put(r.Key, sealed))
	w.f.mirror.record(w.name, r.Key, sealed)
}

// Get returns the row with a key, as this commit has left it so far.
func (w Writer) Get(key []byte) Row {
	sealed := w.b.Get(key)
	if sealed == nil {
		return Row{}
	}
	r, err := unseal(key, sealed)
	dberr.Must(err)
	return r
}

// Rows yields the rows from the key first on. The loop must not change the bucket.
func (w Writer) Rows(first []byte) iter.Seq[Row] {
	return func(yield func(Row) bool) {
		c := w.b.Cursor()
		if len(first) == 0 {
			first = []byte{0}
		}
		for r := w.f.move(c, first); r.Key != nil && yield(r); r = w.f.move(c, nil) {
		}
	}
}

// Delete removes a row, if it exists.
func (w Writer) Delete(key []byte) {
	dberr.Must(w.b.Delete(key))
	w.f.mirror.record(w.name, key, nil)
}

// MarkChunks records that the bucket's rows are chunks of lists, for [File.CheckChunkCounts].
func (w Writer) MarkChunks() { dberr.Must(w.b.SetSequence(w.b.Sequence() | markChunks)) }
