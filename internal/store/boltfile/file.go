package boltfile

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// A File is the database file opened with bbolt, inside one bbolt transaction. It is
// not safe for concurrent use.
type File struct {
	file    *os.File
	info    fs.FileInfo
	db      *bolt.DB
	tx      *bolt.Tx
	cursors map[Bucket]*bolt.Cursor
	broken  bool // bbolt panicked, and may still hold its mutexes
}

// Open opens an existing file and takes bbolt's flock on it: shared to read,
// exclusive to write. An empty file is made a bbolt file if writable is set.
func Open(ctx context.Context, path string, writable bool, timeout time.Duration) (_ *File, err error) {
	flags, how := os.O_RDONLY, unix.LOCK_SH
	if writable {
		flags, how = os.O_RDWR, unix.LOCK_EX
	}
	f := &File{cursors: map[Bucket]*bolt.Cursor{}}
	if f.file, err = os.OpenFile(path, flags|unix.O_NONBLOCK, 0); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			f.Close()
		}
	}()
	// Take the flock here, because bbolt would retry only every 50 ms. bbolt's own
	// flock on the same descriptor then succeeds at once.
	err = journal.Retry(ctx, timeout, func() error {
		err := unix.Flock(int(f.file.Fd()), how|unix.LOCK_NB)
		if errors.Is(err, unix.EWOULDBLOCK) {
			return fmt.Errorf("%w: a backup, a check or another program has kept %s locked for %v", dberr.ErrBusy, path, timeout)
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
				return dberr.Corrupt("bbolt cannot open %s: %v", path, err)
			}
			return err
		}
		f.db.AllocSize = int(min(max(f.info.Size()/8, 32<<10), 16<<20))
		if f.tx, err = f.db.Begin(writable); err == nil && f.info.Size() > 0 && f.tx.Size() > f.info.Size() {
			err = dberr.Corrupt("%s is truncated: it has %d of %d bytes", path, f.info.Size(), f.tx.Size())
		}
		return err
	})
	return f, err
}

// guard runs fn, which calls bbolt, and returns a panic as an error. bbolt trusts its
// pages and panics at a damaged one.
func (f *File) guard(fn func() error) (err error) {
	defer func() {
		switch p := recover().(type) {
		case nil:
		case dberr.Abort:
			err = p.Err
		default:
			f.broken = true
			err = dberr.Corrupt("bbolt cannot read %s: %v", f.file.Name(), p)
		}
	}()
	return fn()
}

// Info describes the file as it was when it was opened.
func (f *File) Info() fs.FileInfo { return f.info }

// Size returns the bytes of the file that bbolt uses.
func (f *File) Size() int64 { return f.tx.Size() }

// Unlock releases the flock. f can still be read, but only until another File commits.
func (f *File) Unlock() { _ = unix.Flock(int(f.file.Fd()), unix.LOCK_UN) }

// Close discards what is uncommitted and closes the file. It does nothing if f is nil.
func (f *File) Close() {
	if f == nil {
		return
	}
	f.Unlock() // the mapping would keep the flock beyond the descriptor
	if f.db != nil && (!f.broken || f.db.IsReadOnly()) {
		if f.tx != nil {
			_ = f.tx.Rollback()
		}
		_ = f.db.Close()
	}
	_ = f.file.Close()
}

// withErrno restores the cause of an error in growing the file, which bbolt
// passes on only as text.
func withErrno(err error) error {
	if err == nil {
		return nil
	}
	for _, errno := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG, syscall.EIO} {
		if text, ok := strings.CutSuffix(err.Error(), errno.Error()); ok && !errors.Is(err, errno) {
			return fmt.Errorf("%s%w", text, errno)
		}
	}
	return err
}
