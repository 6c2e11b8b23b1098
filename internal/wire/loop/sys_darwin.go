package loop

import (
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

type systemEvent = unix.Kevent_t

const keepAliveIdleOption = unix.TCP_KEEPALIVE

func openQueue() (int, error) { return unix.Kqueue() }

// add asks for an event whenever new input reaches fd, until fd is closed.
func (p *poller) add(fd int) error {
	_, err := unix.Kevent(p.fd, []unix.Kevent_t{{Ident: uint64(fd), Filter: unix.EVFILT_READ, Flags: unix.EV_ADD | unix.EV_CLEAR}}, nil, nil)
	return err
}

func (p *poller) read(block bool) (int, error) {
	if block {
		return unix.Kevent(p.fd, nil, p.buffer, nil)
	}
	return unix.Kevent(p.fd, nil, p.buffer, &unix.Timespec{})
}

func convert(e *systemEvent) event { return event{int32(e.Ident), e.Flags&unix.EV_EOF != 0} }

func accept(listener int) (int, unix.Sockaddr, error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, peer, err := unix.Accept(listener)
	if err != nil {
		return -1, nil, err
	}
	unix.CloseOnExec(fd)
	if err := unix.SetNonblock(fd, true); err != nil {
		_ = unix.Close(fd)
		return -1, nil, err
	}
	return fd, peer, nil
}

func yieldProcessor() { runtime.Gosched() }
