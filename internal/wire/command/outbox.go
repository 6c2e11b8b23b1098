package command

import (
	"context"
	"errors"
	"net"
	"sync"
	"syscall"
	"time"
)

const (
	writeChunk    = 64 << 10               // the most bytes in one blocking write, after which progress is reported
	minStallCheck = 100 * time.Millisecond // the first interval between wait's checks of a stalled client
	maxStallCheck = time.Second            // the interval grows to this
)

// An outbox writes to a connection without making its caller wait. A client may
// send a whole pipeline before it reads anything, so a server that stopped
// reading while a write was blocked would deadlock with it.
type outbox struct {
	conn net.Conn
	raw  syscall.RawConn // nil unless conn is a bare socket

	mu       sync.Mutex    // guards the fields below
	queue    [][]byte      // not yet taken by drain
	size     int           // bytes accepted and not yet written; drain runs while it is above 0
	err      error         // the write that failed
	progress chan struct{} // closed when size falls or err is set; nil if nobody waits
	direct   directWrite
}

// directWrite is the state of a non-blocking write to the socket. The outbox reuses
// it, so that such a write allocates nothing.
type directWrite struct {
	rest []byte
	try  func(fd uintptr) bool
}

func newOutbox(conn net.Conn) *outbox {
	o := &outbox{conn: conn}
	if socket, ok := conn.(syscall.Conn); ok {
		o.raw, _ = socket.SyscallConn() // without it every write is queued
	}
	o.direct.try = func(fd uintptr) bool {
		// After any error the bytes are queued, and drain gets the error again if it persists.
		if n, err := syscall.Write(int(fd), o.direct.rest); err == nil {
			o.direct.rest = o.direct.rest[n:]
		}
		return true
	}
	return o
}

// send writes as much of p as the socket takes without blocking, and queues a copy of
// the rest. If a write fails, the next call of wait returns the error.
func (o *outbox) send(p []byte) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.err != nil || len(p) == 0 {
		return
	}
	if o.size == 0 && o.raw != nil {
		o.direct.rest = p
		_ = o.raw.Write(o.direct.try)
		if p, o.direct.rest = o.direct.rest, nil; len(p) == 0 {
			return
		}
	}
	if o.size == 0 {
		go o.drain()
	}
	o.size += len(p)
	for len(p) > 0 {
		if len(o.queue) == 0 || len(o.queue[len(o.queue)-1]) == writeChunk {
			o.queue = append(o.queue, nil)
		}
		last := &o.queue[len(o.queue)-1]
		n := min(len(p), writeChunk-len(*last))
		*last, p = append(*last, p[:n]...), p[n:]
	}
}

// drain writes the queue to the connection until the queue is empty or a write fails.
func (o *outbox) drain() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.size > 0 {
		chunk := o.queue[0]
		o.queue[0], o.queue = nil, o.queue[1:]
		o.mu.Unlock()
		_, err := o.conn.Write(chunk)
		o.mu.Lock()
		o.size -= len(chunk)
		if err != nil {
			o.err, o.queue, o.size = errors.Join(errGone, err), nil, 0
		}
		if o.progress != nil {
			close(o.progress)
			o.progress = nil
		}
	}
}

// wait returns once no more than limit bytes are unwritten. While the client reads
// nothing, wait calls check periodically with the length of the stall, and gives up if
// check returns an error.
func (o *outbox) wait(ctx context.Context, limit int, check func(stalled time.Duration) error) error {
	for {
		progress, err := o.progressIfAbove(limit)
		if progress == nil {
			return err
		}
		for since, moved := time.Now(), false; !moved; {
			select {
			case <-progress:
				moved = true
			case <-ctx.Done():
				return context.Cause(ctx)
			case <-time.After(min(max(time.Since(since), minStallCheck), maxStallCheck)):
				if err := check(time.Since(since)); err != nil {
					return err
				}
			}
		}
	}
}

// progressIfAbove returns a channel to wait on if more than limit bytes are unwritten.
func (o *outbox) progressIfAbove(limit int) (<-chan struct{}, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.size <= limit {
		return nil, o.err
	}
	if o.progress == nil {
		o.progress = make(chan struct{})
	}
	return o.progress, nil
}
