package boltfile

import (
	"context"
	"errors"
	"io"
	"os"

	bolt "go.etcd.io/bbolt"
)

// copyStep is how many bytes a copy writes between two reports of its progress.
const copyStep = 8 << 20

// CopyBytes writes the used part of f to file, byte for byte. Call it once for each File.
func (f *File) CopyBytes(ctx context.Context, file *os.File, progress Progress) error {
	for done, total := int64(0), f.tx.Size(); done < total; {
		n, err := io.CopyN(file, f.file, min(copyStep, total-done))
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		done += n
		progress.Report(done, total)
	}
	return nil
}

// CopyRows writes f's rows, packed tightly, as a new bbolt database into the empty
// file.
func (f *File) CopyRows(ctx context.Context, file *os.File, progress Progress) error {
	db, err := bolt.Open(file.Name(), 0o600, &bolt.Options{PageSize: pageSize, NoSync: true, NoGrowSync: true, NoStatistics: true})
	if err != nil {
		return err
	}
	defer db.Close()
	tx, err := db.Begin(true)
	if err != nil {
		return err
	}
	defer func() {
		if tx != nil {
			_ = tx.Rollback()
		}
	}()
	var done, committed int64
	err = f.eachRow(ctx, func(bucket Bucket, key, sealed []byte) error {
		b, err := tx.CreateBucketIfNotExists([]byte(bucket))
		if err != nil {
			return err
		}
		b.FillPercent = 1
		if err := b.Put(key, sealed); err != nil {
			return err
		}
		if done += int64(len(key) + len(sealed) + elementSize); done-committed < copyStep {
			return nil
		}
		committed = done
		progress.Report(done, f.tx.Size())
		if err = tx.Commit(); err == nil {
			tx, err = db.Begin(true)
		}
		return err
	})
	if err != nil {
		return withErrno(err)
	}
	err = f.tx.ForEach(func(name []byte, from *bolt.Bucket) error { // the marks, and the empty buckets
		b, err := tx.CreateBucketIfNotExists(name)
		if err != nil {
			return err
		}
		return b.SetSequence(from.Sequence())
	})
	if err == nil {
		err = tx.Commit()
	}
	if err == nil {
		progress.Report(f.tx.Size(), f.tx.Size())
		err = file.Sync()
	}
	return withErrno(err)
}
