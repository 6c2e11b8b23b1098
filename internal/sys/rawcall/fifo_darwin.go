package rawcall

import "golang.org/x/sys/unix"

// WakeQuietly is [Wake] for a descriptor that is open only for writing. Without a reader it
// fails with EPIPE, and raises no SIGPIPE.
func WakeQuietly(fd int) error {
	if _, err := unix.FcntlInt(uintptr(fd), unix.F_SETNOSIGPIPE, 1); err != nil {
		return err
	}
	return Wake(fd)
}
