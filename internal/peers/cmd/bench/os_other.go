//go:build !linux

package main

import (
	"errors"
	"fmt"
	"os"
	"time"
)

func syncData(f *os.File) error { return f.Sync() }

func cpuTime(int) (time.Duration, error) {
	return 0, fmt.Errorf("reading another process's processor time needs Linux: %w", errors.ErrUnsupported)
}

func shortSleep(d time.Duration) { time.Sleep(d) }
