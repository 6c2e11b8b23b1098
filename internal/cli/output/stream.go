// Package output writes what the commands print: messages in each format, JSON
// documents, progress bars and full-screen pages. It escapes text that could otherwise
// control a terminal.
package output

import (
	"bufio"
	"errors"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/rlitego/rlite-go/internal/cli/exit"
)

// ErrClosed means that the reader of standard output has gone. It ends a command
// silently, with status 0.
var ErrClosed = exit.Silent(exit.StatusDone)

// A Stream is buffered standard output. A failed write makes every later write and
// Flush fail, and the program flushes after the command, so a command that prints and
// ends need not check its writes. A command that is about to wait must call Flush.
type Stream struct {
	*bufio.Writer
	Sink     *Sink
	Terminal bool
}

// NewStream returns a Stream that writes to file.
func NewStream(file *os.File) *Stream {
	s := &Sink{file: file}
	return &Stream{Writer: bufio.NewWriterSize(s, 64<<10), Sink: s, Terminal: IsTerminal(file)}
}

// IsTerminal reports whether file is a terminal.
func IsTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

// A Sink is the unbuffered file beneath a [Stream].
type Sink struct {
	file     *os.File
	writeSeq atomic.Uint64 // incremented before and after each write, so odd during one
}

// Write writes to the file. It reports a broken pipe as [ErrClosed].
func (s *Sink) Write(p []byte) (int, error) {
	s.writeSeq.Add(1)
	defer s.writeSeq.Add(1)
	n, err := s.file.Write(p)
	if errors.Is(err, syscall.EPIPE) {
		err = ErrClosed
	}
	return n, err
}

// CurrentWrite returns a number that identifies the write in progress, or zero if
// there is none. Another goroutine can use it to detect a blocked write.
func (s *Sink) CurrentWrite() uint64 {
	if writeSeq := s.writeSeq.Load(); writeSeq%2 == 1 {
		return writeSeq
	}
	return 0
}

// OnClose calls closed, in a new goroutine, when the reader of the pipe goes away. It
// does nothing if the file is not a pipe.
func (s *Sink) OnClose(closed func()) {
	if stat, err := s.file.Stat(); err != nil || stat.Mode()&os.ModeNamedPipe == 0 {
		return
	}
	fds := []unix.PollFd{{Fd: int32(s.file.Fd())}} // poll reports errors and hang-ups without being asked
	go func() {
		_, err := unix.Poll(fds, -1)
		for errors.Is(err, unix.EINTR) {
			_, err = unix.Poll(fds, -1)
		}
		if err == nil && fds[0].Revents&(unix.POLLERR|unix.POLLHUP) != 0 {
			closed()
		}
	}()
}

// Writable waits, for at most wait, until a write of PIPE_BUF bytes would succeed or
// fail without blocking, and reports whether that is so.
func (s *Sink) Writable(wait time.Duration) bool {
	n, err := unix.Poll([]unix.PollFd{{Fd: int32(s.file.Fd()), Events: unix.POLLOUT}}, int(wait.Milliseconds()))
	return n > 0 || err != nil && !errors.Is(err, unix.EINTR)
}
