package command

import (
	"math"
	"net"
	"sync"
	"time"
)

// maxPipeWait is how long a pipe's Write or Close waits for its effect.
const maxPipeWait = time.Second

// newPipe returns a connection in memory. The client's Write and Close return once the server has
// acted on them, which gives pipes the order that the loop gives sockets.
func newPipe() (client, server net.Conn) {
	near, far := net.Pipe()
	s := &serverEnd{Conn: far}
	return &clientEnd{Conn: near, server: s}, s
}

type serverEnd struct {
	net.Conn

	mu            sync.Mutex // guards the fields below, and those of the clientEnd
	read, handled int64
	changed       chan struct{} // closed when handled grows; nil if nobody waits
}

func (s *serverEnd) Read(p []byte) (int, error) {
	s.Detach()
	n, err := s.Conn.Read(p)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.read += int64(n)
	return n, err
}

// Detach lets the client go on: the server has handled what it has read, or is about to block.
func (s *serverEnd) Detach() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.handled = s.read; s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

func (s *serverEnd) Close() error {
	s.mu.Lock()
	s.read = math.MaxInt64
	s.mu.Unlock()
	s.Detach()
	return s.Conn.Close()
}

type clientEnd struct {
	net.Conn
	server   *serverEnd
	written  int64
	deadline time.Time // of writes
}

func (c *clientEnd) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	c.server.mu.Lock()
	c.written += int64(n)
	written, limit := c.written, maxPipeWait
	if !c.deadline.IsZero() {
		limit = min(limit, time.Until(c.deadline))
	}
	c.server.mu.Unlock()
	c.server.await(written, limit)
	return n, err
}

func (c *clientEnd) Close() error {
	defer c.server.await(math.MaxInt64, maxPipeWait)
	return c.Conn.Close()
}

func (c *clientEnd) SetDeadline(t time.Time) error {
	if err := c.SetReadDeadline(t); err != nil {
		return err
	}
	return c.SetWriteDeadline(t)
}

func (c *clientEnd) SetWriteDeadline(t time.Time) error {
	c.server.mu.Lock()
	defer c.server.mu.Unlock()
	c.deadline = t
	return c.Conn.SetWriteDeadline(t)
}

// await returns when the server has handled so many bytes, or limit has passed.
func (s *serverEnd) await(bytes int64, limit time.Duration) {
	var expired <-chan time.Time
	for {
		s.mu.Lock()
		if s.handled >= bytes {
			s.mu.Unlock()
			return
		} else if s.changed == nil {
			s.changed = make(chan struct{})
		}
		changed := s.changed
		s.mu.Unlock()
		if expired == nil {
			expired = time.After(limit)
		}
		select {
		case <-changed:
		case <-expired:
			return
		}
	}
}
