package journal

import (
	"errors"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	getRangeLock      = unix.F_OFD_GETLK
	setRangeLock      = unix.F_OFD_SETLK
	rangesIgnoreFlock = true
)

const futexOpWait, futexOpWake = 0, 1

func futexWait(word *atomic.Uint32, expected uint32, timeout time.Duration) {
	ts := unix.NsecToTimespec(int64(timeout))
	_, _, _ = unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), futexOpWait, uintptr(expected), uintptr(unsafe.Pointer(&ts)), 0, 0)
}

func futexWake(word *atomic.Uint32, n int) {
	_, _, _ = unix.RawSyscall(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), futexOpWake, uintptr(n))
}

// Yield offers this processor to other threads and processes.
func Yield() { _, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }

// Sleep sleeps for about d. Unlike time.Sleep, it does not round d up to a
// millisecond.
func Sleep(d time.Duration) {
	ts := unix.NsecToTimespec(int64(d))
	_ = unix.Nanosleep(&ts, nil)
}

func fallocate(file *os.File, off, size int64) error {
	for {
		if err := unix.Fallocate(int(file.Fd()), 0, off, size); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func syncRange(_ *os.File, pages []byte) error { return unix.Msync(pages, unix.MS_SYNC) }
