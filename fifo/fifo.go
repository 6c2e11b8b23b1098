// Package fifo lets one process sleep until another wakes it, through a POSIX
// named pipe.
//
// A wake-up is never lost: one that comes before [Sleeper.Wait] ends that Wait
// at once. Several may be merged into one, so a sleeper checks for work
// after each.
package fifo

import (
	"errors"
	"io/fs"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/sys/perm"
	"github.com/rlitego/rlite-go/internal/sys/rawcall"
)

// ErrNotFIFO means that something else stands where a FIFO should. It has not
// been written to.
var ErrNotFIFO = rawcall.ErrNotFIFO

// A Sleeper is the reading end of a FIFO. One goroutine at a time may Wait; the
// other methods are safe for concurrent use.
type Sleeper struct {
	path  string
	file  *os.File
	info  fs.FileInfo
	drain *rawcall.Drain

	mu sync.Mutex // guards fd
	fd int        // file's descriptor, or -1 once closed
}

// Create makes a FIFO at path, which must not exist, with the permissions and,
// as far as possible, the ownership of like.
func Create(path string, like fs.FileInfo) (*Sleeper, error) {
	if err := unix.Mkfifo(path, 0o600); err != nil {
		return nil, &fs.PathError{Op: "mkfifo", Path: path, Err: err}
	}
	// Holding the writing end too keeps a read from ever seeing end of file.
	fd, err := rawcall.OpenFIFO(path, unix.O_RDWR|rawcall.NoAccessTime)
	if errors.Is(err, unix.EPERM) { // the file system gives its files another owner
		fd, err = rawcall.OpenFIFO(path, unix.O_RDWR)
	}
	if err != nil {
		_ = os.Remove(path)
		return nil, err
	}
	// os.OpenFile would keep a FIFO out of Go's poller on macOS; NewFile does not.
	s := &Sleeper{path: path, fd: fd, file: os.NewFile(uintptr(fd), path)}
	if err = perm.Copy(fd, like); err == nil {
		s.info, err = s.file.Stat()
	}
	if err == nil {
		s.drain, err = rawcall.NewDrain(s.file)
	}
	if err != nil {
		_ = s.file.Close()
		_ = os.Remove(path)
		return nil, &fs.PathError{Op: "set permissions of", Path: path, Err: err}
	}
	return s, nil
}

// Wait sleeps until a wake-up. It fails with [os.ErrDeadlineExceeded] at the
// deadline, unless that is zero, and with [os.ErrClosed] after Close.
func (s *Sleeper) Wait(deadline time.Time) error {
	err := s.file.SetReadDeadline(deadline)
	if err == nil {
		err = s.drain.Wait()
	}
	if err != nil && s.closed() {
		return os.ErrClosed
	}
	return err
}

func (s *Sleeper) closed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.fd < 0
}

// Wake wakes s from within its own process, even if the FIFO has been deleted.
func (s *Sleeper) Wake() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fd >= 0 {
		_ = rawcall.Wake(s.fd) // cannot fail: s holds both ends
	}
}

// Reachable reports whether the path still leads to this FIFO.
func (s *Sleeper) Reachable() bool {
	info, err := os.Lstat(s.path)
	return err == nil && os.SameFile(info, s.info)
}

// Rename moves the FIFO to path, replacing any file there. It must not overlap with
// Reachable or Close.
func (s *Sleeper) Rename(path string) error {
	if err := unix.Rename(s.path, path); err != nil {
		return &os.LinkError{Op: "rename", Old: s.path, New: path, Err: err}
	}
	s.path = path
	return nil
}

// Close removes the FIFO and ends a Wait in progress.
func (s *Sleeper) Close() error {
	s.mu.Lock()
	open := s.fd >= 0
	s.fd = -1
	s.mu.Unlock()
	if !open {
		return nil
	}
	var err error
	if s.Reachable() {
		if err = os.Remove(s.path); errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
	}
	return errors.Join(err, s.file.Close())
}

// A Waker is the writing end of a FIFO. It is not safe for concurrent use.
type Waker struct {
	path string
	fd   int
}

// Open opens the FIFO of a [Sleeper]. It never blocks and never follows a
// symbolic link.
func Open(path string) (*Waker, error) {
	fd, err := rawcall.OpenFIFO(path, unix.O_WRONLY)
	if err != nil {
		return nil, err
	}
	return &Waker{path: path, fd: fd}, nil
}

// Wake wakes the sleeper without blocking. It fails if the sleeper has closed
// its end, and raises no SIGPIPE.
func (w *Waker) Wake() error {
	if err := rawcall.WakeQuietly(w.fd); err != nil {
		return &fs.PathError{Op: "write", Path: w.path, Err: err}
	}
	return nil
}

// Close releases the descriptor.
func (w *Waker) Close() error {
	fd := w.fd
	w.fd = -1
	return unix.Close(fd)
}
