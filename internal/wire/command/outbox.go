package command

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/wire/loop"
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
	conn    net.Conn
	socket  *loop.Conn // nil unless conn is a bare socket on the loop
	account *account   // counts the queue

	mu       sync.Mutex    // guards the fields below
	queue    []chunk       // queue[0] is being written
	size     int           // bytes accepted and not yet written; drain runs while it is above 0
	err      error         // the write that failed
	progress chan struct{} // closed when size falls or err is set; nil if nobody waits
}

// A chunk is a part of an outbox's queue.
type chunk struct {
	data    []byte      // what is left to write
	counted int         // bytes of the account that it holds
	body    *sharedBody // that it holds, or nil
	open    bool        // it is a copy that may be appended to
}

func newOutbox(conn net.Conn, a *account) *outbox {
	socket, _ := conn.(*loop.Conn)
	return &outbox{conn: conn, socket: socket, account: a}
}

// send writes as much of p as the socket takes without blocking, and queues a copy of
// the rest. If a write fails, the next call of wait returns the error.
func (o *outbox) send(p []byte) {
	o.mu.Lock()
	defer o.mu.Unlock()
	p = o.accept(p)
	o.account.add(len(p))
	for len(p) > 0 {
		if n := len(o.queue); n == 0 || !o.queue[n-1].open || len(o.queue[n-1].data) == writeChunk {
			o.queue = append(o.queue, chunk{open: true})
		}
		last := &o.queue[len(o.queue)-1]
		n := min(len(p), writeChunk-len(last.data))
		last.data, last.counted, p = append(last.data, p[:n]...), last.counted+n, p[n:]
	}
}

// sendPayload is send without the copy, for bytes that never change. body is the shared body
// that they are, which the outbox then releases, or nil.
func (o *outbox) sendPayload(p []byte, body *sharedBody) {
	o.mu.Lock()
	defer o.mu.Unlock()
	c := chunk{data: o.accept(p), body: body}
	if len(c.data) == 0 {
		o.account.releaseBody(body)
		return
	} else if body == nil {
		c.counted = len(p)
		o.account.add(c.counted)
	}
	o.queue = append(o.queue, c)
}

// accept writes what it can of p at once, and returns the rest, which the caller must queue.
func (o *outbox) accept(p []byte) []byte {
	if o.err != nil || len(p) == 0 {
		return nil
	}
	if o.size == 0 && o.socket != nil {
		p = p[o.socket.TryWrite(p):]
	}
	if o.size == 0 && len(p) > 0 {
		go o.drain()
	}
	o.size += len(p)
	return p
}

// drain writes the queue to the connection until the queue is empty or a write fails.
func (o *outbox) drain() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.size > 0 {
		o.queue[0].open = false
		part := o.queue[0].data[:min(len(o.queue[0].data), writeChunk)]
		o.mu.Unlock()
		_, err := o.conn.Write(part)
		o.mu.Lock()
		if err != nil || o.err != nil {
			o.fail(err)
			return
		}
		if o.size, o.queue[0].data = o.size-len(part), o.queue[0].data[len(part):]; len(o.queue[0].data) == 0 {
			o.pop()
		}
		o.notify()
	}
}

func (o *outbox) pop() {
	o.account.add(-o.queue[0].counted)
	o.account.releaseBody(o.queue[0].body)
	o.queue[0], o.queue = chunk{}, o.queue[1:]
}

func (o *outbox) notify() {
	if o.progress != nil {
		close(o.progress)
		o.progress = nil
	}
}

// fail drops the queue, and all that is sent later.
func (o *outbox) fail(cause error) {
	for len(o.queue) > 0 {
		o.pop()
	}
	o.err, o.size = errors.Join(errGone, cause), 0
	o.notify()
}

// close gives up on what has not been written.
func (o *outbox) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.fail(nil)
}

// above reports whether more than limit bytes are unwritten.
func (o *outbox) above(limit int) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.size > limit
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
