package boltfile

import (
	"context"
	"errors"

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

// Verify checks the file's pages and every row's checksum, runs bbolt's own check, and
// then calls checkLists, which may abort.
func (f *File) Verify(ctx context.Context, progress Progress, checkLists func(*File) error) error {
	if err := f.CheckPages(ctx, AllLeaves); err != nil {
		return err
	}
	var done int64
	err := f.eachRow(ctx, func(_ Bucket, key, sealed []byte) error {
		done += int64(len(key) + len(sealed))
		progress.Report(done, f.tx.Size())
		return nil
	})
	if err != nil {
		return err
	}
	// bbolt's check runs in a goroutine of its own, where a fault would be fatal. So it
	// comes after CheckPages.
	var faults []error
	for err := range f.tx.Check() {
		faults = append(faults, dberr.Corrupt("%v", err))
	}
	if faults != nil {
		return errors.Join(faults...)
	}
	if err := f.guard(func() error { return checkLists(f) }); err != nil {
		return err
	}
	progress.Report(f.tx.Size(), f.tx.Size())
	return nil
}

// eachRow calls fn for every row of every bucket, after verifying its checksum.
func (f *File) eachRow(ctx context.Context, fn func(bucket Bucket, key, sealed []byte) error) error {
	return f.guard(func() error {
		return f.tx.ForEach(func(name []byte, b *bolt.Bucket) error {
			if b == nil {
				return dberr.Corrupt("%.60q is not a bucket", name)
			}
			bucket := Bucket(name)
			return b.ForEach(func(key, sealed []byte) error {
				if _, err := unseal(key, sealed); err != nil {
					return err
				}
				return errors.Join(ctx.Err(), fn(bucket, key, sealed))
			})
		})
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
