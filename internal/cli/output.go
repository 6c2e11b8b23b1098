package cli

import (
	"bufio"
	"errors"
	"os"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

// errOutputClosed ends a command quietly because nobody reads its output.
var errOutputClosed = exitStatus(statusDone)

// An output is buffered standard output. A failed write makes every later write
// and Flush fail, and run flushes last, so a command that prints and ends need
// not check its writes. One that waits must Flush first.
type output struct {
	*bufio.Writer
	sink     *sink
	terminal bool
}

func newOutput(file *os.File) *output {
	s := &sink{file: file}
	return &output{Writer: bufio.NewWriterSize(s, 64<<10), sink: s, terminal: isTerminal(file)}
}

func isTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

// A sink is the file under an output.
type sink struct {
	file  *os.File
	edges atomic.Uint64 // counts the starts and ends of writes
}

func (s *sink) Write(p []byte) (int, error) {
	s.edges.Add(1)
	defer s.edges.Add(1)
	n, err := s.file.Write(p)
	if errors.Is(err, syscall.EPIPE) {
		err = errOutputClosed
	}
	return n, err
}

// current identifies the write in progress, or is zero if there is none.
func (s *sink) current() uint64 {
	if edges := s.edges.Load(); edges%2 == 1 {
		return edges
	}
	return 0
}

// stopWhenOutputCloses cancels the command as soon as the reader of standard
// output goes away. Without it, "rlite subscribe news | head -1" would hold up
// its shell until a second message came.
func (a *app) stopWhenOutputCloses() {
	file := a.stdout.sink.file
	if stat, err := file.Stat(); err != nil || stat.Mode()&os.ModeNamedPipe == 0 {
		return
	}
	fds := []unix.PollFd{{Fd: int32(file.Fd())}} // errors are reported unasked
	go func() {
		_, err := unix.Poll(fds, -1)
		for errors.Is(err, unix.EINTR) {
			_, err = unix.Poll(fds, -1)
		}
		if err == nil && fds[0].Revents&(unix.POLLERR|unix.POLLHUP) != 0 {
			a.stop(errOutputClosed)
		}
	}()
}
