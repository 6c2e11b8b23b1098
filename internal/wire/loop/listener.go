package loop

import (
	"errors"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	// acceptsPerTurn keeps a flood of connections from starving the ones that are open.
	acceptsPerTurn = 1024
	// keepAliveSeconds is the silence after which a TCP peer is probed, as in package net.
	keepAliveSeconds = 15
)

// A Socket is a listener that gives access to its descriptor.
type Socket interface {
	net.Listener
	syscall.Conn
}

// A Listener accepts in the loop's turns, so that a new connection's first input keeps its
// place in the order.
type Listener struct {
	Socket
	loop     *Loop
	task     task
	accepted int // since the last wait
}

// Listen returns a Listener on socket. Call [Listener.Go] next.
func (l *Loop) Listen(socket Socket) (*Listener, error) {
	ln := &Listener{Socket: socket, loop: l}
	return ln, ln.control(func(fd int) error { return l.register(fd, &ln.task) })
}

func (l *Loop) register(fd int, t *task) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.poller.add(fd); err != nil {
		return os.NewSyscallError("watch a socket", err)
	}
	l.sockets[int32(fd)] = t
	return nil
}

func (ln *Listener) control(fn func(fd int) error) (err error) {
	raw, failure := ln.SyscallConn()
	if failure == nil {
		failure = raw.Control(func(fd uintptr) { err = fn(int(fd)) })
	}
	if failure != nil {
		return failure
	}
	return err
}

// Go runs fn as the listener's coroutine, which alone may call Accept and Detach.
func (ln *Listener) Go(fn func()) { ln.loop.start(&ln.task, fn) }

// Detach is [Conn.Detach] for a listener.
func (ln *Listener) Detach() { ln.loop.detach(&ln.task) }

// Accept returns a [*Conn]. The caller calls its Go or its Close.
func (ln *Listener) Accept() (net.Conn, error) {
	for {
		if ln.accepted++; ln.accepted > acceptsPerTurn {
			ln.task.ready.Store(true)
			ln.wait()
		}
		var fd int
		var peer unix.Sockaddr
		ln.task.ready.Store(false)
		switch err := ln.control(func(listener int) (err error) {
			fd, peer, err = accept(listener)
			return err
		}); {
		case err == nil:
			return ln.newConn(fd, peer)
		case errors.Is(err, unix.EAGAIN):
			ln.wait()
		case !errors.Is(err, unix.EINTR) && !errors.Is(err, unix.ECONNABORTED):
			return nil, err
		}
	}
}

func (ln *Listener) wait() {
	ln.accepted = 0
	ln.task.yield(awaitInput)
}

func (ln *Listener) newConn(fd int, peer unix.Sockaddr) (net.Conn, error) {
	c := &Conn{loop: ln.loop, fd: fd, local: ln.Addr(), remote: &net.UnixAddr{Net: "unix", Name: "@"}, quota: readQuota}
	if remote := tcpAddr(peer); remote != nil {
		c.remote = remote
		if own, err := unix.Getsockname(fd); err == nil {
			c.local = tcpAddr(own)
		}
		// A socket that refuses these works without them.
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1)
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1)
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, keepAliveIdleOption, keepAliveSeconds)
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, keepAliveSeconds)
	}
	if err := ln.loop.register(fd, &c.task); err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return c, nil
}

func tcpAddr(addr unix.Sockaddr) *net.TCPAddr {
	switch a := addr.(type) {
	case *unix.SockaddrInet4:
		return &net.TCPAddr{IP: a.Addr[:], Port: a.Port}
	case *unix.SockaddrInet6:
		return &net.TCPAddr{IP: a.Addr[:], Port: a.Port}
	}
	return nil
}

// Close closes the socket, and ends an Accept that waits.
func (ln *Listener) Close() error {
	defer ln.loop.interrupt(&ln.task)
	return ln.Socket.Close()
}
