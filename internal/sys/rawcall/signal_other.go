//go:build !linux

package rawcall

import (
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"
)

// Ignored reports whether the process ignores sig, as far as os/signal knows.
func Ignored(sig syscall.Signal) bool { return signal.Ignored(sig) }

// Stop stops the process with SIGSTOP. Once the process goes on, Stop calls resumed.
func Stop(_ syscall.Signal, resumed func()) {
	_ = unix.Kill(unix.Getpid(), unix.SIGSTOP)
	resumed()
}
