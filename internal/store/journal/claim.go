package journal

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/sys/perm"
)

// claimByFile is set where a byte-range lock on the database file would block bbolt's flock.
// It is a variable so that tests can take that path on any system.
var claimByFile = !rangesIgnoreFlock

// A Claim marks a database file as in use. It is how a process with a journal of
// its own (the first was deleted, or the file has a second name) learns that it
// is not alone.
//
// On Linux it is a shared lock on the file's first byte. On macOS it is a shared flock on a
// hidden file beside the database, which does not reveal a second name.
type Claim struct {
	locks ranges
	file  *claimFile // or else nil, and locks is used
}

// NewClaim claims the file at path, which info describes. It waits for at most timeout.
func NewClaim(path string, info fs.FileInfo, timeout time.Duration) (*Claim, error) {
	c := new(Claim)
	if claimByFile {
		dir, base := filepath.Split(path)
		c.file = &claimFile{path: dir + "." + base + ".claim", like: info}
		if err := Retry(context.Background(), timeout, func() error { return c.file.lock(unix.LOCK_SH) }); err != nil {
			return nil, err
		}
		return c, nil
	}
	var err error
	if c.locks.file, err = os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0); err != nil {
		return nil, err
	}
	if err := c.locks.set(unix.F_RDLCK, 0, 1); err != nil {
		c.Release()
		return nil, fmt.Errorf("lock %s: %w", path, err)
	}
	return c, nil
}

// Contested reports whether anyone else claims the file. If so, this claim may have lapsed,
// and the caller must ask again or release it.
func (c *Claim) Contested() bool {
	if c.file != nil {
		return c.file.contested()
	}
	found, _, err := c.locks.other(0, 1)
	return found && err == nil
}

// Release ends the claim. It may be called more than once, and on nil.
func (c *Claim) Release() {
	switch {
	case c == nil:
	case c.file != nil:
		c.file.release()
	default:
		c.locks.close()
	}
}

// A claimFile is an empty file on which each handle holds a shared flock. Only the holder of
// an exclusive flock may remove it.
type claimFile struct {
	path string
	like fs.FileInfo // the file whose permissions it takes

	mu   sync.Mutex // guards open
	open *os.File   // nil unless it is locked
}

// lock takes or converts the flock without waiting. After an error no lock is held.
func (f *claimFile) lock(how int) (err error) {
	if f.open == nil {
		if f.open, err = f.openOrCreate(); err != nil {
			return err
		}
	}
	err = unix.Flock(int(f.open.Fd()), how|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) || err == nil && !f.reachable() {
		err = dberr.ErrBusy
	}
	if err != nil {
		f.close()
		return fmt.Errorf("lock %s: %w", f.path, err)
	}
	return nil
}

func (f *claimFile) openOrCreate() (*os.File, error) {
	const flags = os.O_RDONLY | unix.O_NOFOLLOW | unix.O_NONBLOCK
	file, err := os.OpenFile(f.path, flags|os.O_CREATE|os.O_EXCL, 0o600)
	if err == nil {
		_ = perm.Copy(int(file.Fd()), f.like) // at worst other users are refused
	}
	if !errors.Is(err, fs.ErrExist) {
		return file, err
	}
	// Another process may have just removed the file, or be about to set its permissions.
	if file, err = os.OpenFile(f.path, flags, 0); errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		err = fmt.Errorf("%w: %w", dberr.ErrBusy, err)
	}
	return file, err
}

// reachable reports whether the path still leads to the open file.
func (f *claimFile) reachable() bool {
	named, err := os.Lstat(f.path)
	if err != nil {
		return false
	}
	opened, err := f.open.Stat()
	return err == nil && os.SameFile(named, opened)
}

func (f *claimFile) contested() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.lock(unix.LOCK_EX) != nil || f.lock(unix.LOCK_SH) != nil
}

// release gives the lock up, and removes the file unless someone else has a lock on it.
func (f *claimFile) release() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.open == nil {
		return
	}
	// Unlocking comes first, so that two handles that release at once cannot each leave the
	// file to the other.
	_ = unix.Flock(int(f.open.Fd()), unix.LOCK_UN)
	if f.lock(unix.LOCK_EX) == nil {
		_ = os.Remove(f.path) // in a sticky folder another user's file stays, and is used again
		f.close()
	}
}

func (f *claimFile) close() {
	_ = unix.Flock(int(f.open.Fd()), unix.LOCK_UN) // a child between fork and exec would keep it
	_ = f.open.Close()
	f.open = nil
}
