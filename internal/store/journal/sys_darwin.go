package journal

import (
	"errors"
	"os"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	setRangeLock      = 90 // F_OFD_SETLK in <sys/fcntl.h>
	getRangeLock      = 92 // F_OFD_GETLK
	rangesIgnoreFlock = false
)

// Without a futex, a waiter polls.
func futexWait(_ *atomic.Uint32, _ uint32, timeout time.Duration) {
	Sleep(min(timeout, 200*time.Microsecond))
}

func futexWake(*atomic.Uint32, int) {}

func futexWaitUntil(_ *atomic.Uint32, _ uint32, until time.Time, _ uint32) {
	time.Sleep(min(time.Until(until), alarmPoll))
}

func futexWakeBits(*atomic.Uint32, uint32) {}

// Yield offers this processor to others.
func Yield() { runtime.Gosched() }

// Sleep sleeps for about d.
func Sleep(d time.Duration) { time.Sleep(d) }

func fallocate(*os.File, int64, int64) error { return errors.ErrUnsupported }

// Only File.Sync, which is F_FULLFSYNC, empties the drive's cache.
func syncRange(file *os.File, pages []byte) error {
	if err := unix.Msync(pages, unix.MS_SYNC); err != nil {
		return err
	}
	return file.Sync()
}
