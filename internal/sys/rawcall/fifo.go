package rawcall

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"
)

// ErrNotFIFO means that something else stands where a FIFO should.
var ErrNotFIFO = errors.New("not a FIFO")

// OpenFIFO opens a FIFO in non-blocking mode. It never follows a symbolic link. Unlike the
// other calls here, it is an ordinary one.
func OpenFIFO(path string, access int) (int, error) {
	fd, err := unix.Open(path, access|unix.O_NONBLOCK|unix.O_CLOEXEC|unix.O_NOFOLLOW|unix.O_NOCTTY, 0)
	if errors.Is(err, unix.ELOOP) {
		err = ErrNotFIFO
	}
	if err == nil {
		var st unix.Stat_t
		if err = unix.Fstat(fd, &st); err == nil && st.Mode&unix.S_IFMT != unix.S_IFIFO {
			err = ErrNotFIFO
		}
		if err == nil {
			return fd, nil
		}
		_ = unix.Close(fd)
	}
	return -1, &fs.PathError{Op: "open", Path: path, Err: err}
}

var token = []byte{1}

// Wake writes a byte to a FIFO, unless that is full of wake-ups already. The descriptor must
// be open for reading too, because a write to a FIFO without a reader raises SIGPIPE. For any
// other descriptor use [WakeQuietly].
func Wake(fd int) error {
	if err := write(fd, token); !errors.Is(err, unix.EAGAIN) {
		return err
	}
	return nil
}
