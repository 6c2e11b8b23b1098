package boltfile

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"os"

	bolt "go.etcd.io/bbolt"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// copyStep is how many bytes a copy writes at a time.
const copyStep = 4 << 20

// CopyBytes writes the state that f reads to file, page for page.
func (f *File) CopyBytes(ctx context.Context, file *os.File, progress Progress) error {
	metas, err := f.readMetaPages()
	if err != nil {
		return err
	}
	if _, err := file.Write(metas); err != nil {
		return err
	}
	buffer := make([]byte, 256<<10)
	for done, total, step := int64(len(metas)), f.tx.Size(), 1; done < total; step++ {
		n, err := io.CopyBuffer(struct{ io.Writer }{file}, io.NewSectionReader(f.file, done, min(copyStep, total-done)), buffer)
		if err == nil && n == 0 {
			err = dberr.Corrupt("%s is truncated", f.file.Name())
		}
		// One sync of the whole copy would hold up the syncs of the database for as long.
		if err == nil && step%4 == 0 {
			err = file.Sync()
		}
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		done += n
		progress.Report(done, total)
	}
	return nil
}

// A Copy is a tightly packed copy of a [File], made in steps while the File goes on
// committing. Each step copies the next rows from the File's latest state, and each commit
// of the File is repeated in the copy. So the two agree once the last row is copied.
type Copy struct {
	from *File
	db   *bolt.DB

	bucket Bucket // the next step starts at key in this bucket
	key    []byte
	done   int64

	changes []change // of the commit in progress
	err     error    // of repeating a commit
}

// A change sets a row to a sealed value, or deletes it if that is nil.
type change struct {
	bucket     Bucket
	key, value []byte
}

// NewCopy starts to copy f to the empty file at path. The Copy's methods must not run
// at the same time as those of f.
func (f *File) NewCopy(path string) (*Copy, error) {
	db, err := bolt.Open(path, 0o600, &bolt.Options{
		PageSize: pageSize, NoSync: true, NoGrowSync: true, NoStatistics: true, InitialMmapSize: int(f.Size()),
	})
	if err != nil {
		return nil, withErrno(err)
	}
	f.mirror = &Copy{from: f, db: db}
	return f.mirror, nil
}

func (c *Copy) record(bucket Bucket, key, value []byte) {
	if c != nil {
		c.changes = append(c.changes, change{bucket, bytes.Clone(key), value})
	}
}

// follow repeats the changes of the commit that has just ended with err.
func (c *Copy) follow(err error) {
	if c == nil {
		return
	}
	// After a failed commit there is no telling which state the original has.
	if c.err = cmp.Or(c.err, err); c.err == nil && len(c.changes) > 0 {
		c.err = withErrno(c.db.Update(func(tx *bolt.Tx) error {
			for _, ch := range c.changes {
				b, err := tx.CreateBucketIfNotExists([]byte(ch.bucket))
				if err == nil && ch.value == nil {
					err = b.Delete(ch.key)
				} else if err == nil {
					err = b.Put(ch.key, ch.value)
				}
				if err != nil {
					return err
				}
			}
			return nil
		}))
	}
	c.changes = nil
}

// Step copies some more rows. It returns about how many bytes have been copied in all,
// and whether any rows are left.
func (c *Copy) Step() (done int64, more bool, err error) {
	if c.err != nil {
		return c.done, false, c.err
	}
	defer c.from.DropPages()
	err = c.from.Guard(func() error {
		return withErrno(c.db.Update(func(tx *bolt.Tx) (err error) {
			more, err = c.copyRows(tx, c.done+copyStep)
			return err
		}))
	})
	return c.done, more, err
}

func (c *Copy) copyRows(tx *bolt.Tx, until int64) (more bool, err error) {
	for _, name := range c.from.Buckets() {
		from := c.from.tx.Bucket([]byte(name))
		to, err := tx.CreateBucketIfNotExists([]byte(name))
		if err == nil {
			err = to.SetSequence(from.Sequence())
		}
		if err != nil {
			return false, err
		}
		if name < c.bucket || more {
			continue
		}
		if name > c.bucket {
			c.bucket, c.key = name, nil
		}
		to.FillPercent = 1
		cursor := from.Cursor()
		for key, sealed := cursor.Seek(c.key); key != nil && !more; key, sealed = cursor.Next() {
			if _, err := unseal(key, sealed); err != nil {
				return false, err
			}
			if err := to.Put(key, sealed); err != nil {
				return false, err
			}
			c.key = append(append(c.key[:0], key...), 0)
			c.done += int64(len(key) + len(sealed) + elementSize)
			more = c.done >= until
		}
	}
	return more, nil
}

// Close ends the copying. It may be called more than once.
func (c *Copy) Close() error {
	c.from.mirror = nil
	return c.db.Close()
}
