package boltfile

import (
	"bytes"
	"context"

	bolt "go.etcd.io/bbolt"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// Progress is told how many of the bytes of a long operation are done.
type Progress func(done, total int64)

// Report calls p, unless p is nil, with done capped at total.
func (p Progress) Report(done, total int64) {
	if p != nil {
		p(min(done, total), total)
	}
}

// Verify checks the file's pages, and that every row has its checksum and can be found
// by its key. It passes each row to visit, and then calls finish. Both may abort.
//
// bbolt's own check is of no use here: it compares a snapshot with the latest free list.
func (f *File) Verify(ctx context.Context, progress Progress, visit func(Bucket, Row), finish func() error) error {
	if err := f.CheckPages(ctx, AllLeaves); err != nil {
		return err
	}
	var done int64
	return f.Guard(func() error {
		for _, bucket := range f.Buckets() {
			c, finder := f.Cursor(bucket), f.tx.Bucket([]byte(bucket)).Cursor()
			var previous []byte
			for r := c.Seek([]byte{0}); r.Key != nil; previous, r = r.Key, c.Next() {
				if found, _ := finder.Seek(r.Key); bytes.Compare(previous, r.Key) >= 0 || !bytes.Equal(found, r.Key) {
					return dberr.Corrupt("the key %.60q in %s is out of order", r.Key, bucket)
				}
				visit(bucket, r)
				done += int64(len(r.Key) + len(r.Value))
				progress.Report(done, f.tx.Size())
				dberr.Must(ctx.Err())
			}
		}
		if err := finish(); err != nil {
			return err
		}
		progress.Report(f.tx.Size(), f.tx.Size())
		return nil
	})
}

// CheckChunkCounts verifies that each bucket of chunks has as many rows as its lists
// account for in chunks. It is for the function given to [File.Verify].
func (f *File) CheckChunkCounts(chunks map[Bucket]int) error {
	return f.tx.ForEach(func(name []byte, b *bolt.Bucket) error {
		if n := chunks[Bucket(name)]; n > 0 || isMark(b.Sequence()) && b.Sequence()&markChunks != 0 {
			if rows := b.Stats().KeyN; rows != n {
				return dberr.Corrupt("%s has %d rows that belong to no list", name, rows-n)
			}
		}
		return nil
	})
}
