package loop

import "golang.org/x/sys/unix"

type systemEvent = unix.EpollEvent

const keepAliveIdleOption = unix.TCP_KEEPIDLE

func openQueue() (int, error) { return unix.EpollCreate1(unix.EPOLL_CLOEXEC) }

// add asks for an event whenever new input reaches fd, until fd is closed.
func (p *poller) add(fd int) error {
	return unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLRDHUP | unix.EPOLLET, Fd: int32(fd)})
}

func (p *poller) read(block bool) (int, error) {
	if block {
		return unix.EpollWait(p.fd, p.buffer, -1)
	}
	return unix.EpollWait(p.fd, p.buffer, 0)
}

func convert(e *systemEvent) event {
	return event{e.Fd, e.Events&(unix.EPOLLRDHUP|unix.EPOLLHUP|unix.EPOLLERR) != 0}
}

func accept(listener int) (int, unix.Sockaddr, error) {
	return unix.Accept4(listener, unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC)
}

// yieldProcessor lets another process run, such as the client that the loop waits for.
func yieldProcessor() { _, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }
