// Package rawcall makes system calls that cannot block, without telling Go's
// scheduler. An ordinary call in a process that was idle wakes the runtime's monitor
// thread, which then polls every 20 µs for a while; that costs a sleeper several
// times more than its wake-up. Go's timers wake that thread too.
//
// Only Linux is treated so. Elsewhere these are the ordinary calls.
package rawcall

import (
	"errors"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A Drain waits in Go's poller for a non-blocking file to have bytes, and discards
// them. One goroutine at a time may use it.
type Drain struct {
	conn syscall.RawConn
	try  func(fd uintptr) (done bool)
	err  error
	buf  [64]byte
}

// NewDrain returns a Drain of file, whose deadline and Close apply to it.
func NewDrain(file *os.File) (*Drain, error) {
	conn, err := file.SyscallConn()
	d := &Drain{conn: conn}
	d.try = func(fd uintptr) bool {
		d.err = read(int(fd), d.buf[:])
		return !errors.Is(d.err, unix.EAGAIN)
	}
	return d, err
}

// Wait returns once it has read something.
func (d *Drain) Wait() error {
	if err := d.conn.Read(d.try); err != nil {
		return err
	}
	return d.err
}

func slowModTime(path string) (time.Time, error) {
	info, err := os.Stat(path)
	if err != nil {
		return time.Time{}, err
	}
	return info.ModTime(), nil
}
