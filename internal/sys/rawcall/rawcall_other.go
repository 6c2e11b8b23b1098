//go:build !linux

package rawcall

import (
	"time"

	"golang.org/x/sys/unix"
)

// NoAccessTime is a flag for opening a file, which only Linux has.
const NoAccessTime = 0

func read(fd int, p []byte) error {
	_, err := unix.Read(fd, p)
	return err
}

func write(fd int, p []byte) error {
	_, err := unix.Write(fd, p)
	return err
}

// ModTime returns when a file was last changed.
func ModTime(path string) (time.Time, error) { return slowModTime(path) }

// A Ticker ticks at an interval.
type Ticker struct {
	ticker  *time.Ticker
	stopped chan struct{}
}

// NewTicker starts a Ticker.
func NewTicker(interval time.Duration) (*Ticker, error) {
	return &Ticker{time.NewTicker(interval), make(chan struct{})}, nil
}

// Wait waits for the next tick, and reports false once the Ticker is stopped.
func (t *Ticker) Wait() bool {
	select {
	case <-t.ticker.C:
		return true
	case <-t.stopped:
		return false
	}
}

// Skip lets the Ticker leave out its next ticks, which this one never does.
func (*Ticker) Skip(int) {}

// Hold prevents skips until Release is called.
func (*Ticker) Hold() {}

// Release undoes one Hold.
func (*Ticker) Release() {}

// Stop ends the ticks. Call it once.
func (t *Ticker) Stop() { close(t.stopped) }
