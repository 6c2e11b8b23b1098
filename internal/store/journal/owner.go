package journal

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// An Owner names one open handle, in any process. It is alive for as long as it
// locks the byte of the journal file at that offset. Such a lock belongs to the
// open file, like a flock, but testing it takes one system call and no
// descriptor, and no deletion of a file can make its holder look dead.
//
// The low bits are the process id, for error messages only. The rest is random, so an
// Owner stored before a restart is dead after it.
type Owner uint64

const (
	pidBits    = 22
	firstOwner = 1 << (pidBits + 1) // the bytes below are the gate
)

func newOwner() Owner {
	return Owner((2+rand.Uint64N(1<<40-2))<<pidBits | uint64(os.Getpid())&(1<<pidBits-1))
}

// PID returns the owner's process id, as its own PID namespace knows it.
func (o Owner) PID() int { return int(o & (1<<pidBits - 1)) }

func busy(pid int, what string, timeout time.Duration) error {
	return fmt.Errorf("%w: process %d holds %s and did not release it within %v; is it stopped?", dberr.ErrBusy, pid, what, timeout)
}

// ranges is an open file used for its byte-range locks.
type ranges struct {
	mu   sync.RWMutex // guards file, which is nil once closed
	file *os.File
}

func (r *ranges) fcntl(cmd int, lock *unix.Flock_t) error {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if r.file == nil {
		return os.ErrClosed
	}
	return unix.FcntlFlock(r.file.Fd(), cmd, lock)
}

// set changes the lock on a range. A length of 0 has no end.
func (r *ranges) set(kind int16, start, length int64) error {
	return r.fcntl(setRangeLock, &unix.Flock_t{Type: kind, Start: start, Len: length})
}

// other finds a lock that another open file holds in a range, and returns its
// length.
func (r *ranges) other(start, length int64) (found bool, size int64, err error) {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: length}
	err = r.fcntl(getRangeLock, &lock)
	return lock.Type != unix.F_UNLCK, lock.Len, err
}

func (r *ranges) close() {
	// Closing alone would leave the locks to a child between its fork and exec.
	_ = r.set(unix.F_UNLCK, 0, 0)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.file != nil {
		_ = r.file.Close()
		r.file = nil
	}
}

// Self returns the [Owner] that names this handle.
func (j *Journal) Self() Owner { return j.self }

// Alive reports whether o is still open. When it cannot tell, the answer is yes.
func (j *Journal) Alive(o Owner) bool {
	if o < firstOwner || o >= 1<<62 {
		return false
	}
	if o == j.self {
		return true
	}
	if j.file == nil {
		return j.parent != nil && j.parent.Alive(o)
	}
	found, _, err := j.locks.other(int64(o), 1)
	return found || err != nil
}

// Enter takes the gate, which lets one handle at a time open or close, and
// reports whether no other handle is open.
func (j *Journal) Enter() (alone bool, err error) {
	err = Retry(context.Background(), j.timeout, func() error {
		// The length of the locked range encodes the holder's process id, for the error
		// message of a handle that waits.
		err := j.locks.set(unix.F_WRLCK, 0, int64(j.self.PID())+1)
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
			_, size, _ := j.locks.other(0, 1)
			return busy(int(size-1), "the lock for opening and closing", j.timeout)
		}
		return err
	})
	if err != nil {
		return false, err
	}
	found, _, err := j.locks.other(firstOwner, 0)
	return !found, err
}

// Alone reports whether no other handle is open. Without the gate, that may change at once.
func (j *Journal) Alone() bool {
	found, _, err := j.locks.other(firstOwner, 0)
	return !found && err == nil
}

// Join makes this handle alive and releases the gate.
func (j *Journal) Join() error {
	if err := j.locks.set(unix.F_WRLCK, int64(j.self), 1); err != nil {
		return fmt.Errorf("lock %s: %w", j.path, err)
	}
	j.register()
	return j.locks.set(unix.F_UNLCK, 0, firstOwner-1)
}

// Retry calls try, with growing pauses, until it returns anything but [dberr.ErrBusy]
// or the time is up.
func Retry(ctx context.Context, timeout time.Duration, try func() error) error {
	start := time.Now()
	for pause := 100 * time.Microsecond; ; pause = min(2*pause, 5*time.Millisecond) {
		if err := try(); !errors.Is(err, dberr.ErrBusy) || time.Since(start) >= timeout {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		Sleep(pause)
	}
}
