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

// A File is the database file opened with bbolt. It reads one committed state, until
// [File.Refresh] or [File.Commit] moves it to a later one. It is not safe for concurrent
// use.
type File struct {
	file    *os.File
	info    fs.FileInfo
	timeout time.Duration
	db      *bolt.DB
	mapped  int64 // bytes
	read    int64 // bytes of rows since the last DropPages
	tx      *bolt.Tx
	cursors map[Bucket]*bolt.Cursor
	broken  bool // bbolt panicked, and may still hold its mutexes

	metas  []byte // of a snapshot: the two meta pages as they were
	mirror *Copy  // gets every change too
}

// A Mode says what a [File] is opened for.
type Mode uint8

// The modes.
const (
	Read Mode = iota
	Write
	// WriteWithSnapshot is Write with more address space. bbolt cannot map a grown file again
	// while a [File.Snapshot] is open, so a commit that outgrows the mapping waits for its Close.
	WriteWithSnapshot
)

// Open opens an existing file, and holds a shared flock on it. That keeps other programs
// from writing, and lets them read. A File that is to write first waits for those that
// are reading, and makes an empty file a bbolt file.
func Open(ctx context.Context, path string, mode Mode, timeout time.Duration) (_ *File, err error) {
	flags, how := os.O_RDONLY, unix.LOCK_SH
	if mode != Read {
		flags, how = os.O_RDWR, unix.LOCK_EX
	}
	f := &File{timeout: timeout, cursors: map[Bucket]*bolt.Cursor{}}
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
	if err = f.flock(ctx, how); err != nil {
		return nil, err
	}
	if f.info, err = f.file.Stat(); err != nil {
		return nil, err
	}
	if f.mapped = 2*f.info.Size() + mapAhead; mode == WriteWithSnapshot {
		f.mapped += f.spareAddresses()
	}
	options := &bolt.Options{
		ReadOnly: mode == Read, Timeout: timeout, PageSize: pageSize, NoStatistics: true, InitialMmapSize: int(f.mapped),
		NoGrowSync: true, // the file grows by the writes themselves, into blocks that Allocate has reserved
		OpenFile:   func(string, int, os.FileMode) (*os.File, error) { return f.file, nil },
	}
	err = f.Guard(func() (err error) {
		if f.db, err = bolt.Open(path, 0o600, options); err != nil {
			if errno := syscall.Errno(0); !errors.As(err, &errno) {
				return dberr.Corrupt("bbolt cannot open %s: %v", path, err)
			}
		}
		return err
	})
	if err == nil && mode != Read {
		err = f.flock(ctx, unix.LOCK_SH)
	}
	if err == nil {
		err = f.begin(false)
	}
	return f, err
}

// mapAhead is how much is mapped beyond twice the file's size. Tests lower it.
var mapAhead int64 = 64 << 20

// spareAddresses returns how much more to map, so that the file can grow during a snapshot. The
// time for which one is open follows the file's size, and so does the growth meanwhile. The result
// is smaller where address space is limited, as by ulimit -v.
func (f *File) spareAddresses() int64 {
	spare := min(7*f.mapped, 64<<30)
	for ; spare > f.mapped; spare /= 2 {
		// bbolt rounds its mapping up to a power of two, or to a whole GiB.
		size := f.mapped + spare
		if probe, err := unix.Mmap(int(f.file.Fd()), 0, int(size+min(size, 1<<30)), unix.PROT_READ, unix.MAP_SHARED); err == nil {
			_ = unix.Munmap(probe)
			break
		}
	}
	return spare
}

func (f *File) flock(ctx context.Context, how int) error {
	return journal.Retry(ctx, f.timeout, func() error {
		err := unix.Flock(int(f.file.Fd()), how|unix.LOCK_NB)
		if errors.Is(err, unix.EWOULDBLOCK) {
			return fmt.Errorf("%w: another program has kept %s locked for %v", dberr.ErrBusy, f.file.Name(), f.timeout)
		}
		return err
	})
}

// ErrOutgrown means that a read-only File's mapping is too short for the file's latest
// state, and the file must be opened again.
var ErrOutgrown = errors.New("the database file has outgrown its mapping")

// begin ends the bbolt transaction, and starts one on the latest state.
func (f *File) begin(writable bool) error {
	if f.broken {
		return dberr.Corrupt("bbolt cannot read %s", f.Path())
	}
	return f.Guard(func() (err error) {
		f.endTx()
		db := f.db
		f.db = nil // if Begin panics it keeps its mutexes, and bbolt can never be closed
		f.tx, err = db.Begin(writable)
		if f.db = db; err != nil {
			return err
		}
		info, err := f.file.Stat()
		switch {
		case err != nil:
			return err
		case f.tx.Size() > info.Size():
			return dberr.Corrupt("%s is truncated: it has %d of %d bytes", f.file.Name(), info.Size(), f.tx.Size())
		case f.tx.Size() > f.mapped && f.db.IsReadOnly():
			return ErrOutgrown
		}
		return nil
	})
}

func (f *File) endTx() {
	if f.tx != nil {
		_ = f.tx.Rollback()
		f.tx = nil
	}
	clear(f.cursors)
}

// Refresh moves f to the file's latest state. After an error f can only be closed.
func (f *File) Refresh() error {
	f.DropPages()
	return f.begin(false)
}

// DropPages takes the pages that f has read out of this process's resident memory. They
// stay in the kernel's cache.
func (f *File) DropPages() {
	if f.read = 0; f.db != nil && f.tx != nil {
		dropPages(f.db.Info().Data, min(f.tx.Size(), f.mapped))
	}
}

// Snapshot returns a File that goes on reading the present state while f commits later
// ones. It may be used in another goroutine, and must be closed before f.
func (f *File) Snapshot() (*File, error) {
	s := &File{file: f.file, info: f.info, db: f.db, mapped: f.mapped, cursors: map[Bucket]*bolt.Cursor{}}
	var err error
	if s.metas, err = f.readMetaPages(); err != nil {
		return nil, err
	}
	if err = s.begin(false); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (f *File) readMetaPages() ([]byte, error) {
	if f.metas != nil {
		return f.metas, nil
	}
	metas := make([]byte, 2*f.db.Info().PageSize)
	_, err := f.file.ReadAt(metas, 0)
	return metas, err
}

// Guard runs fn, which calls bbolt, and returns a panic as an error. bbolt trusts its
// pages and panics at a damaged one.
func (f *File) Guard(fn func() error) (err error) {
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

// Path returns the name under which the file was opened.
func (f *File) Path() string { return f.file.Name() }

// Info describes the file as it was when it was opened.
func (f *File) Info() fs.FileInfo { return f.info }

// Size returns the bytes of the file that bbolt uses.
func (f *File) Size() int64 { return f.tx.Size() }

// Lock takes the shared flock again after [File.Unlock]. The file may have changed meanwhile.
func (f *File) Lock(ctx context.Context) error { return f.flock(ctx, unix.LOCK_SH) }

// AwaitWriters waits until nobody else has the file's flock, and moves f to the latest state.
// That state then lasts while f has the flock.
func (f *File) AwaitWriters(ctx context.Context) error {
	if err := f.flock(ctx, unix.LOCK_EX); err != nil {
		return err
	}
	if err := f.Lock(ctx); err != nil {
		return err
	}
	return f.Refresh()
}

// Unlock releases the flock. f can still be read while another File makes one commit,
// but not a second, which may overwrite the pages of the state that f reads.
func (f *File) Unlock() { _ = unix.Flock(int(f.file.Fd()), unix.LOCK_UN) }

// Close discards what is uncommitted and closes the file. It does nothing if f is nil.
func (f *File) Close() {
	if f == nil {
		return
	}
	if f.metas != nil { // a snapshot has only its transaction
		f.endTx()
		return
	}
	f.Unlock() // the mapping would keep the flock beyond the descriptor
	if f.db != nil && (!f.broken || f.db.IsReadOnly()) {
		f.endTx()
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
