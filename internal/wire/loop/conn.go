package loop

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// readQuota is how many bytes a connection may read before the others get their turns.
const readQuota = 1 << 20

// A Conn is a socket on a loop. Until [Conn.Leave], only its coroutine may read it. Any
// goroutine may write to it, set its deadlines and close it.
//
// The socket is kept out of Go's own poller for as long as nothing has to block on it,
// because that poller would wake a thread at every request.
type Conn struct {
	loop          *Loop
	task          task
	local, remote net.Addr
	quota         int         // bytes to read without waiting; 0 once the socket is drained
	left          atomic.Bool // Leave has been called
	expired       atomic.Bool // the read deadline has passed

	mu                          sync.RWMutex // guards the fields below; read-locked while fd is in use
	fd                          int          // -1 once closed
	file                        *os.File     // owns fd, from the first call that has to block
	readDeadline, writeDeadline time.Time
	timer                       *time.Timer // sets expired
}

// Of returns the Conn that conn is, or that it wraps as a TLS connection does. For any other
// it returns nil, on which the methods that deal with turns do nothing.
func Of(conn net.Conn) *Conn {
	if wrapper, ok := conn.(interface{ NetConn() net.Conn }); ok {
		conn = wrapper.NetConn()
	}
	c, _ := conn.(*Conn)
	return c
}

// Go runs fn as the connection's coroutine.
func (c *Conn) Go(fn func()) { c.loop.start(&c.task, fn) }

// Detach ends the coroutine's turn without suspending it, so that it may block. It takes
// turns again from its next call that waits for one.
func (c *Conn) Detach() {
	if c != nil {
		c.quota = 0
		c.loop.detach(&c.task)
	}
}

// Leave is Detach for good. Read then blocks like that of any connection.
func (c *Conn) Leave() {
	if c != nil {
		c.left.Store(true)
		c.Detach()
	}
}

// First reports whether all that reached the loop before the first byte of the latest Read
// is known to have had its turn.
func (c *Conn) First() bool { return c == nil || c.task.first }

// AwaitEarlier suspends the coroutine until all input that has arrived by now has had a turn.
func (c *Conn) AwaitEarlier() {
	if c != nil {
		c.task.yield(awaitPoll)
	}
}

// AwaitRound suspends the coroutine until the others have had their turns of this round.
func (c *Conn) AwaitRound() {
	if c != nil {
		c.task.yield(awaitRound)
	}
}

// Repeat has the loop call step at the end of rounds (see [pacer]), and returns when step returns
// false or the loop goes to sleep. It is for goroutines other than the coroutine.
func (c *Conn) Repeat(step func() (again bool)) {
	if c == nil || c.loop.asleep.Load() {
		return
	}
	t := &task{done: make(chan struct{}), resume: func() request {
		if step() {
			return repeat
		}
		return exit
	}}
	c.loop.post(t, repeat)
	<-t.done
}

// Read waits for the connection's turn and reads. While reads fill p, the turn goes on.
func (c *Conn) Read(p []byte) (int, error) {
	if c.left.Load() {
		file, err := c.blocking()
		if err != nil {
			return 0, err
		}
		return file.Read(p)
	}
	for t := &c.task; len(p) > 0; {
		if c.quota <= 0 {
			t.yield(awaitInput)
			c.quota = readQuota
		} else {
			t.first = false
		}
		if t.ready.Store(false); c.expired.Load() {
			t.ready.Store(true) // so that the next Read fails too
			return 0, os.ErrDeadlineExceeded
		}
		n, err := c.transfer(unix.Read, p)
		if errors.Is(err, unix.EAGAIN) {
			c.quota = 0
			continue
		}
		if c.quota -= n; n == len(p) || n == 0 || t.hungUp.Load() {
			t.ready.Store(true) // no event will announce what is left
		} else {
			c.quota = 0
		}
		if n == 0 && err == nil {
			err = io.EOF
		}
		return n, err
	}
	return 0, nil
}

// HasInput reports whether Read would return bytes in this turn.
func (c *Conn) HasInput() bool {
	n, _ := c.transfer(func(fd int, p []byte) (int, error) {
		n, _, err := unix.Recvfrom(fd, p, unix.MSG_PEEK)
		return n, err
	}, make([]byte, 1))
	return n > 0 && c.quota > 0
}

func (c *Conn) transfer(call func(int, []byte) (int, error), p []byte) (int, error) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	for c.fd >= 0 {
		if n, err := call(c.fd, p); err == nil {
			return n, nil
		} else if !errors.Is(err, unix.EINTR) {
			return 0, err
		}
	}
	return 0, net.ErrClosed
}

// TryWrite writes what the socket takes without blocking, and returns how much that was.
// Write reports an error that persists.
func (c *Conn) TryWrite(p []byte) int {
	n, _ := c.transfer(unix.Write, p)
	return n
}

// Write blocks while the socket is full, which a coroutine should avoid.
func (c *Conn) Write(p []byte) (int, error) {
	n := c.TryWrite(p)
	if n == len(p) {
		return n, nil
	}
	file, err := c.blocking()
	if err != nil {
		return n, err
	}
	more, err := file.Write(p[n:])
	return n + more, err
}

// blocking returns the socket as a file in Go's poller.
func (c *Conn) blocking() (*os.File, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.fd < 0 {
		return nil, net.ErrClosed
	} else if c.file == nil {
		c.file = os.NewFile(uintptr(c.fd), "socket")
		return c.file, errors.Join(c.file.SetReadDeadline(c.readDeadline), c.file.SetWriteDeadline(c.writeDeadline))
	}
	return c.file, nil
}

// CloseWrite tells the peer that nothing more will be written.
func (c *Conn) CloseWrite() error {
	_, err := c.transfer(func(fd int, _ []byte) (int, error) { return 0, unix.Shutdown(fd, unix.SHUT_WR) }, nil)
	return err
}

// Close closes the socket, and ends the calls that wait on it.
func (c *Conn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	fd := c.fd
	if c.fd = -1; fd < 0 {
		return net.ErrClosed
	}
	c.loop.mu.Lock()
	delete(c.loop.sockets, int32(fd))
	c.loop.mu.Unlock()
	c.stopTimer()
	c.interrupt()
	if c.file != nil {
		return c.file.Close()
	}
	return unix.Close(fd)
}

func (c *Conn) interrupt() {
	if !c.left.Load() {
		c.loop.interrupt(&c.task)
	}
}

func (c *Conn) stopTimer() {
	if c.timer != nil {
		c.timer.Stop()
		c.timer = nil
	}
}

// SetReadDeadline implements [net.Conn].
func (c *Conn) SetReadDeadline(deadline time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	expire := func() {
		c.expired.Store(true)
		c.interrupt()
	}
	c.stopTimer()
	c.expired.Store(false)
	if c.readDeadline = deadline; !deadline.IsZero() && !c.left.Load() {
		if wait := time.Until(deadline); wait > 0 {
			c.timer = time.AfterFunc(wait, expire)
		} else {
			expire()
		}
	}
	if c.file != nil {
		return c.file.SetReadDeadline(deadline)
	}
	return nil
}

// SetWriteDeadline implements [net.Conn]. It applies only to writes that block.
func (c *Conn) SetWriteDeadline(deadline time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.writeDeadline = deadline; c.file != nil {
		return c.file.SetWriteDeadline(deadline)
	}
	return nil
}

// SetDeadline implements [net.Conn].
func (c *Conn) SetDeadline(deadline time.Time) error {
	return errors.Join(c.SetReadDeadline(deadline), c.SetWriteDeadline(deadline))
}

// LocalAddr implements [net.Conn].
func (c *Conn) LocalAddr() net.Addr { return c.local }

// RemoteAddr implements [net.Conn].
func (c *Conn) RemoteAddr() net.Addr { return c.remote }
