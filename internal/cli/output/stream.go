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

// ErrClosed ends a command quietly because nobody reads its output.
var ErrClosed = exit.Silent(exit.StatusDone)

// An Stream is buffered standard output. A failed write makes every later write
// and Flush fail, and run flushes last, so a command that prints and ends need
// not check its writes. One that waits must Flush first.
type Stream struct {
	*bufio.Writer
	Sink     *Sink
	Terminal bool
}

func NewStream(file *os.File) *Stream {
	s := &Sink{file: file}
	return &Stream{Writer: bufio.NewWriterSize(s, 64<<10), Sink: s, Terminal: IsTerminal(file)}
}

func IsTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

// A Sink is the file under an output.
type Sink struct {
	file     *os.File
	writeSeq atomic.Uint64 // counts the starts and ends of writes
}

func (s *Sink) Write(p []byte) (int, error) {
	s.writeSeq.Add(1)
	defer s.writeSeq.Add(1)
	n, err := s.file.Write(p)
	if errors.Is(err, syscall.EPIPE) {
		err = ErrClosed
	}
	return n, err
}

// CurrentWrite identifies the write in progress, or is zero if there is none.
func (s *Sink) CurrentWrite() uint64 {
	if writeSeq := s.writeSeq.Load(); writeSeq%2 == 1 {
		return writeSeq
	}
	return 0
}

// stopWhenOutputCloses cancels the command as soon as the reader of standard
// output goes away. Without it, "rlite subscribe news | head -1" would hold up
// its shell until a second message came.
func (s *Sink) OnClose(closed func()) {
	if stat, err := s.file.Stat(); err != nil || stat.Mode()&os.ModeNamedPipe == 0 {
		return
	}
	fds := []unix.PollFd{{Fd: int32(s.file.Fd())}} // errors are reported unasked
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

// Writable reports whether a write of pipeBuffer bytes would end at once, be it
// with an error.
func (s *Sink) Writable(wait time.Duration) bool {
	n, err := unix.Poll([]unix.PollFd{{Fd: int32(s.file.Fd()), Events: unix.POLLOUT}}, int(wait.Milliseconds()))
	return n > 0 || err != nil && !errors.Is(err, unix.EINTR)
}
