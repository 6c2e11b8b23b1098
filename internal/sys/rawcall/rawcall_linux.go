package rawcall

import (
	"os"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// NoAccessTime is a flag for a file's owner to open it with, so that reads do not
// write to its inode.
const NoAccessTime = unix.O_NOATIME

func transfer(call uintptr, fd int, p []byte) error {
	if _, _, errno := unix.RawSyscall(call, uintptr(fd), uintptr(unsafe.Pointer(&p[0])), uintptr(len(p))); errno != 0 {
		return errno
	}
	return nil
}

func read(fd int, p []byte) error { return transfer(unix.SYS_READ, fd, p) }

func write(fd int, p []byte) error { return transfer(unix.SYS_WRITE, fd, p) }

// ModTime returns when a file was last changed. Use it only on an open file or a
// folder above one: the kernel has those cached, so the call cannot block.
func ModTime(path string) (time.Time, error) {
	name, err := unix.BytePtrFromString(path)
	if err != nil {
		return time.Time{}, err
	}
	var st unix.Statx_t
	here := unix.AT_FDCWD
	_, _, errno := unix.RawSyscall6(unix.SYS_STATX, uintptr(here), uintptr(unsafe.Pointer(name)), 0, unix.STATX_MTIME, uintptr(unsafe.Pointer(&st)), 0)
	if errno != 0 { // the kernel may lack statx
		return slowModTime(path)
	}
	return time.Unix(st.Mtime.Sec, int64(st.Mtime.Nsec)), nil
}

// A Ticker ticks at the multiples of an interval on the system's clock, so that one
// interrupt serves every process.
type Ticker struct {
	file     *os.File
	drain    *Drain
	interval time.Duration

	mu       sync.Mutex // guards the fields below, and the timer's setting
	holds    int
	skipping bool
}

// NewTicker starts a Ticker. Its first tick is at least half an interval away.
func NewTicker(interval time.Duration) (*Ticker, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("timerfd_create", err)
	}
	t := &Ticker{file: os.NewFile(uintptr(fd), "ticker"), interval: interval}
	if t.drain, err = NewDrain(t.file); err == nil {
		err = t.arm(1)
	}
	if err != nil {
		t.Stop()
		return nil, err
	}
	return t, nil
}

// arm puts the next tick about n intervals away.
func (t *Ticker) arm(n int) error {
	var now unix.Timespec
	_, _, errno := unix.RawSyscall(unix.SYS_CLOCK_GETTIME, unix.CLOCK_MONOTONIC, uintptr(unsafe.Pointer(&now)), 0)
	next := (time.Duration(now.Nano()) + time.Duration(n)*t.interval).Round(t.interval)
	spec := unix.ItimerSpec{Interval: unix.NsecToTimespec(int64(t.interval)), Value: unix.NsecToTimespec(int64(next))}
	err := t.drain.conn.Control(func(fd uintptr) {
		if errno == 0 {
			_, _, errno = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, fd, unix.TFD_TIMER_ABSTIME, uintptr(unsafe.Pointer(&spec)), 0, 0, 0)
		}
	})
	if errno != 0 {
		return os.NewSyscallError("timerfd_settime", errno)
	}
	return err
}

// Skip lets the Ticker leave out its next n ticks, unless it is held. Call it after each tick.
func (t *Ticker) Skip(n int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.skipping = n > 0 && t.holds == 0; t.skipping {
		_ = t.arm(n + 1) // on failure the Ticker skips nothing
	}
}

// Hold ends a skip, and prevents others until Release is called.
func (t *Ticker) Hold() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.holds++; t.skipping {
		t.skipping = false
		_ = t.arm(1) // it fails only once the Ticker is stopped
	}
}

// Release undoes one Hold.
func (t *Ticker) Release() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.holds--
}

// Wait waits for the next tick, and reports false once the Ticker is stopped.
func (t *Ticker) Wait() bool { return t.drain.Wait() == nil }

// Stop ends the ticks. Call it once.
func (t *Ticker) Stop() { _ = t.file.Close() }
