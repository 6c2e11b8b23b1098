package rawcall

import (
	"runtime"
	"strings"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A signalAction has room for the kernel's struct sigaction on any architecture. The zero value
// is the default action.
type signalAction [8]uintptr

const ignoreHandler = 1 // SIG_IGN

// onMIPS is where the struct starts with the flags, and a set of signals is twice as long.
var onMIPS = strings.HasPrefix(runtime.GOARCH, "mips")

func sigaction(sig syscall.Signal, action, old *signalAction) bool {
	setSize := uintptr(8)
	if onMIPS {
		setSize = 16
	}
	_, _, errno := unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(sig), uintptr(unsafe.Pointer(action)), uintptr(unsafe.Pointer(old)), setSize, 0, 0)
	return errno == 0
}

// Ignored reports whether the process ignores sig. Unlike os/signal, it knows that of the
// job-control signals too.
func Ignored(sig syscall.Signal) bool {
	var action signalAction
	if sigaction(sig, nil, &action); onMIPS {
		return action[1] == ignoreHandler
	}
	return action[0] == ignoreHandler
}

// Stop stops the process as the job-control signal sig would without a handler, which os/signal
// cannot bring back. Once the process goes on, Stop calls resumed and restores the handler.
func Stop(sig syscall.Signal, resumed func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var standard, handler signalAction
	if sigaction(sig, &standard, &handler) {
		defer sigaction(sig, &handler, nil)
	} else {
		sig = unix.SIGSTOP
	}
	_ = unix.Tgkill(unix.Getpid(), unix.Gettid(), sig) // to this thread, so that it stops before the call returns
	resumed()
}
