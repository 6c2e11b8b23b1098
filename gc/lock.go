// Package gc tells whether a process is alive, and removes the files of dead ones.
//
// A process shows that it is alive by holding a file lock, which the kernel releases
// when the process ends. So a slow or stopped process is never taken for dead, there
// is no heartbeat to tune, and process ids, which differ between containers, play no
// part.
package gc

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/gofrs/flock"
	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/sys/perm"
)

const openFlags = os.O_RDONLY | unix.O_NOFOLLOW | unix.O_NONBLOCK

// A Lock is an exclusive flock on a file of its own. Keep it reachable for as
// long as it should be held.
type Lock struct {
	path  string
	flock *flock.Flock
	info  fs.FileInfo
}

// Hold creates the file at path, which must not exist, with the permissions of
// like, and locks it. Until Hold returns the file looks abandoned, so the caller
// keeps [Held] and [Sweep] away from it meanwhile.
func Hold(path string, like fs.FileInfo) (*Lock, error) {
	file, err := os.OpenFile(path, openFlags|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	l := &Lock{path: path, flock: flock.New(path, flock.SetFlag(openFlags))}
	if err = perm.Copy(int(file.Fd()), like); err == nil {
		l.info, err = file.Stat()
	}
	_ = file.Close()
	locked := false
	if err == nil {
		locked, err = l.flock.TryLock()
	}
	if err == nil && !locked {
		err = unix.EWOULDBLOCK
	}
	if err != nil {
		_ = os.Remove(path)
		return nil, fmt.Errorf("lock %s: %w", path, err)
	}
	return l, nil
}

// Reachable reports whether the path still leads to the locked file.
func (l *Lock) Reachable() bool {
	info, err := os.Lstat(l.path)
	return err == nil && os.SameFile(info, l.info)
}

// Rename moves the locked file to path, replacing any file there. It must not overlap with
// another method.
func (l *Lock) Rename(path string) error {
	if err := unix.Rename(l.path, path); err != nil {
		return &os.LinkError{Op: "rename", Old: l.path, New: path, Err: err}
	}
	l.path = path
	return nil
}

// Release removes the file and unlocks it.
func (l *Lock) Release() error {
	var err error
	if l.flock.Locked() && l.Reachable() {
		err = remove(l.path)
	}
	return errors.Join(err, l.flock.Unlock())
}

// Held reports whether a living process holds the [Lock] at path. Only a free
// lock or a missing file means no: when Held cannot tell, it returns true and
// the reason.
func Held(path string) (bool, error) {
	// The probe is shared, or two probes would take each other for the owner.
	probe := flock.New(path, flock.SetFlag(openFlags))
	free, err := probe.TryRLock()
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ELOOP):
		return false, nil
	case err != nil:
		return true, err
	case free:
		_ = probe.Unlock()
	}
	return !free, nil
}

// Sweep removes the lock file at path and the files that belong with it, unless
// the lock is held. It reports whether the owner is dead, even if some file
// could not be removed.
func Sweep(path string, belongings ...string) (dead bool, err error) {
	if held, err := Held(path); held {
		return false, err
	}
	for _, name := range belongings {
		err = errors.Join(err, remove(name))
	}
	return true, errors.Join(err, remove(path))
}

func remove(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
