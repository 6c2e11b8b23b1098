package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/store/journal"
)

// A boltFile is the database file opened with bbolt, inside one transaction.
type boltFile struct {
	file    *os.File
	info    fs.FileInfo
	db      *bolt.DB
	tx      *bolt.Tx
	cursors map[Bucket]*bolt.Cursor
	broken  bool // bbolt panicked, and may still hold its mutexes
}

// openBolt opens an existing file and takes bbolt's flock on it: shared to read,
// exclusive to write. An empty file is made a bbolt file if writable is set.
func openBolt(ctx context.Context, path string, writable bool, timeout time.Duration) (_ *boltFile, err error) {
	flags, how := os.O_RDONLY, unix.LOCK_SH
	if writable {
		flags, how = os.O_RDWR, unix.LOCK_EX
	}
	f := &boltFile{cursors: map[Bucket]*bolt.Cursor{}}
	if f.file, err = os.OpenFile(path, flags|unix.O_NONBLOCK, 0); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			f.close()
		}
	}()
	// bbolt would retry only every 50 ms. Its own flock now succeeds at once.
	err = journal.Retry(ctx, timeout, func() error {
		err := unix.Flock(int(f.file.Fd()), how|unix.LOCK_NB)
		if errors.Is(err, unix.EWOULDBLOCK) {
			return fmt.Errorf("%w: a backup, a check or another program has kept %s locked for %v", ErrBusy, path, timeout)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	if f.info, err = f.file.Stat(); err != nil {
		return nil, err
	}
	options := &bolt.Options{
		ReadOnly: !writable, Timeout: timeout, PageSize: pageSize, NoStatistics: true,
		OpenFile: func(string, int, os.FileMode) (*os.File, error) { return f.file, nil },
	}
	if writable {
		options.InitialMmapSize = int(f.info.Size()) + 64<<20 // remapping copies every changed page
	}
	err = f.guard(func() (err error) {
		if f.db, err = bolt.Open(path, 0o600, options); err != nil {
			if errno := syscall.Errno(0); !errors.As(err, &errno) {
				return Corrupt("bbolt cannot open %s: %v", path, err)
			}
			return err
		}
		f.db.AllocSize = int(min(max(f.info.Size()/8, 32<<10), 16<<20))
		if f.tx, err = f.db.Begin(writable); err == nil && f.info.Size() > 0 && f.tx.Size() > f.info.Size() {
			err = Corrupt("%s is truncated: it has %d of %d bytes", path, f.info.Size(), f.tx.Size())
		}
		return err
	})
	return f, err
}

// guard runs fn, which calls bbolt. bbolt trusts its pages and panics at a
// damaged one.
func (f *boltFile) guard(fn func() error) (err error) {
	defer func() {
		switch p := recover().(type) {
		case nil:
		case abort:
			err = p.err
		default:
			f.broken = true
			err = Corrupt("bbolt cannot read %s: %v", f.file.Name(), p)
		}
	}()
	return fn()
}

func (f *boltFile) unlock() { _ = unix.Flock(int(f.file.Fd()), unix.LOCK_UN) }

func (f *boltFile) close() {
	if f == nil {
		return
	}
	f.unlock() // the mapping would keep the flock beyond the descriptor
	if f.db != nil && (!f.broken || f.db.IsReadOnly()) {
		if f.tx != nil {
			_ = f.tx.Rollback()
		}
		_ = f.db.Close()
	}
	_ = f.file.Close()
}

// cursor returns a new cursor on a bucket, or nil if it has no rows.
func (f *boltFile) cursor(bucket Bucket) (c *bolt.Cursor) {
	shared, ok := f.cursors[bucket]
	if ok && shared != nil {
		return shared.Bucket().Cursor()
	}
	if !ok {
		must(f.guard(func() error {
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

// seek returns the first row of a bucket at or after key, or a nil key.
func (f *boltFile) seek(bucket Bucket, key []byte) (k, v []byte) {
	c, ok := f.cursors[bucket]
	if !ok {
		c = f.cursor(bucket)
	}
	return f.move(c, key)
}

// move puts c at or after key, or on the next row if key is nil, and returns
// that row once its checksum has been verified.
func (f *boltFile) move(c *bolt.Cursor, key []byte) (k, v []byte) {
	if c == nil {
		return nil, nil
	}
	must(f.guard(func() (err error) {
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

// get returns the value of key, or nil.
func (f *boltFile) get(bucket Bucket, key []byte) []byte {
	if k, v := f.seek(bucket, key); string(k) == string(key) {
		return v
	}
	return nil
}

// bucket returns a bucket to write to, creating it if need be.
func (f *boltFile) bucket(name Bucket) *bolt.Bucket {
	b, err := f.tx.CreateBucketIfNotExists([]byte(name))
	must(err)
	if b.Sequence() == 0 {
		must(b.SetSequence(bucketMark([]byte(name))))
	}
	delete(f.cursors, name)
	return b
}

// A bucket's sequence number is a mark: "rlt", a byte of flags, and the checksum of
// its name. Without it, a bucket with a damaged name would pass for an empty one.
const (
	markMagic  = 0x726c74 << 40
	markChunks = 1 << 32 // its rows are the chunks of lists
)

func bucketMark(name []byte) uint64 { return markMagic | uint64(journal.Checksum(0, name)) }

func isMark(sequence uint64) bool { return sequence>>40 == markMagic>>40 }

// sealSize is the length of the checksum after every value. bbolt has none.
const sealSize = 4

func rowSum(key, value []byte) uint32 { return journal.Checksum(journal.Checksum(0, key), value) }

// seal appends the checksum to value, in place if there is room.
func seal(key, value []byte) []byte { return be.AppendUint32(value, rowSum(key, value)) }

func unseal(key, sealed []byte) ([]byte, error) {
	n := len(sealed) - sealSize
	if n < 0 || be.Uint32(sealed[n:]) != rowSum(key, sealed[:n]) {
		return nil, Corrupt("the row %.60q fails its checksum", key)
	}
	return sealed[:n:n], nil
}

func put(b *bolt.Bucket, key, value []byte) {
	must(b.Put(key, seal(key, append(make([]byte, 0, len(value)+sealSize), value...))))
}
