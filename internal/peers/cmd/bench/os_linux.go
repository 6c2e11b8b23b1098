package main

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

func syncData(f *os.File) error { return unix.Fdatasync(int(f.Fd())) }

// cpuTime returns the processor time that another process has used, without
// waking it. The clock's id is the one that clock_getcpuclockid(3) makes.
func cpuTime(pid int) (time.Duration, error) {
	var ts unix.Timespec
	if err := unix.ClockGettime(int32(^pid<<3|2), &ts); err != nil {
		return 0, fmt.Errorf("read the processor time of process %d: %w", pid, err)
	}
	return time.Duration(ts.Nano()), nil
}

// shortSleep sleeps for at most about d, without spinning. time.Sleep would round a
// few microseconds up to a millisecond, and the thread's default timer slack adds 50 µs.
func shortSleep(d time.Duration) {
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0) // failure only makes the sleep coarser
	ts := unix.NsecToTimespec(int64(d))
	_ = unix.Nanosleep(&ts, nil) // a signal may end it early
}
