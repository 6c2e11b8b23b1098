package rawcall

import (
	"errors"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// WakeQuietly is [Wake] for a descriptor that is open only for writing. Without a reader it
// fails with EPIPE, and raises no SIGPIPE. That takes two more system calls, which block the
// signal in this thread during the write.
func WakeQuietly(fd int) error {
	const kernelSetSize = 8
	var pipe, old unix.Sigset_t
	pipe.Val[0] = 1 << (unix.SIGPIPE - 1)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := unix.PthreadSigmask(unix.SIG_BLOCK, &pipe, &old); err != nil {
		return err
	}
	err := Wake(fd)
	if errors.Is(err, unix.EPIPE) { // discard the pending signal
		var noWait unix.Timespec
		_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGTIMEDWAIT, uintptr(unsafe.Pointer(&pipe)), 0, uintptr(unsafe.Pointer(&noWait)), kernelSetSize, 0, 0)
	}
	_ = unix.PthreadSigmask(unix.SIG_SETMASK, &old, nil) // cannot fail where the first call worked
	return err
}
