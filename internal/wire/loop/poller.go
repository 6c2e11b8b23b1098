package loop

import (
	"errors"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// An event says that a socket has new input. Events come in the order of that input.
type event struct {
	fd     int32
	hungUp bool
}

// A poller is the system's queue of events, and a pipe with which to end a wait for them.
type poller struct {
	fd     int
	pipe   [2]int
	buffer []systemEvent
}

func newPoller() (*poller, error) {
	p := &poller{fd: -1, pipe: [2]int{-1, -1}, buffer: make([]systemEvent, 128)}
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	err := unix.Pipe(p.pipe[:])
	if err == nil {
		p.fd, err = openQueue()
	}
	if err == nil {
		for _, fd := range []int{p.fd, p.pipe[0], p.pipe[1]} {
			unix.CloseOnExec(fd)
		}
		err = errors.Join(unix.SetNonblock(p.pipe[0], true), unix.SetNonblock(p.pipe[1], true), p.add(p.pipe[0]))
	}
	if err != nil {
		p.close()
		return nil, os.NewSyscallError("create a poller", err)
	}
	return p, nil
}

// wait appends all the events that are waiting. If block is set it waits for one, or for wake.
func (p *poller) wait(events []event, block bool) []event {
	for {
		n, err := p.read(block)
		if errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil {
			panic(os.NewSyscallError("poll", err)) // only a wrong argument can cause this
		}
		for i := range n {
			if e := convert(&p.buffer[i]); int(e.fd) != p.pipe[0] {
				events = append(events, e)
			} else {
				_, _ = unix.Read(p.pipe[0], make([]byte, 64))
			}
		}
		if n < len(p.buffer) {
			return events
		}
		p.buffer, block = make([]systemEvent, 2*n), false
	}
}

func (p *poller) wake() { _, _ = unix.Write(p.pipe[1], []byte{0}) }

func (p *poller) close() {
	for _, fd := range []int{p.fd, p.pipe[0], p.pipe[1]} {
		if fd >= 0 {
			_ = unix.Close(fd)
		}
	}
}
