package journal

import (
	"errors"
	"math"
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

const futexOpWaitBits, futexOpWakeBits, futexRealtime = 9, 10, 256

// futexWaitUntil is futexWait up to a time on the wall clock, which the kernel follows when the
// clock is set or the machine is suspended. Only a wake-up that has one of bits ends it.
func futexWaitUntil(word *atomic.Uint32, expected uint32, until time.Time, bits uint32) {
	ts := unix.NsecToTimespec(until.UnixNano())
	_, _, errno := unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), futexOpWaitBits|futexRealtime, uintptr(expected), uintptr(unsafe.Pointer(&ts)), 0, uintptr(bits))
	if errno != 0 && errno != unix.EAGAIN && errno != unix.EINTR && errno != unix.ETIMEDOUT {
		time.Sleep(min(time.Until(until), alarmPoll))
	}
}

func futexWakeBits(word *atomic.Uint32, bits uint32) {
	_, _, _ = unix.RawSyscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), futexOpWakeBits, math.MaxInt32, 0, 0, uintptr(bits))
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
