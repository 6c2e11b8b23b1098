package command

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/wire/resp"
)

// sendThreshold is how many bytes of output are gathered before they are sent without
// waiting for more.
const sendThreshold = 64 << 10

var (
	errGone        = errors.New("the client has gone")
	errHTTP        = errors.New("the client speaks HTTP")
	errAuthTimeout = errors.New("the client did not authenticate in time")
	errStalled     = errors.New("the client does not read its replies")
)

// A stream serves one session on a connection. One goroutine reads and runs
// commands; a second, from the first subscription on, pushes messages.
type stream struct {
	conn   net.Conn
	in     *resp.Reader
	outbox *outbox
	ctx    context.Context
	abort  context.CancelCauseFunc // ends the connection without sending what is left
	pusher sync.WaitGroup

	// mu guards the fields below. It is held from taking a message out of the
	// inbox until it is in the output, and for the whole of a command, so the
	// client sees both in the order in which they happened.
	mu           sync.Mutex
	session      *session
	output       *[]byte     // borrowed from outputPool
	reading      bool        // there will be another read, which the pusher may interrupt
	preAuthBytes int         // read since the session became unauthenticated
	authTimer    *time.Timer // nil while the session is authenticated
}

// ServeConn speaks the Redis protocol on conn until the client leaves or ctx ends. An
// expired read deadline asks for a graceful shutdown: the client is first sent its
// remaining replies and messages. The error says why the server disconnected the
// client, and is nil otherwise. The caller closes conn.
func (sv *Service) ServeConn(ctx context.Context, conn net.Conn) error {
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	stopInterrupting := context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })
	st := &stream{conn: conn, in: resp.NewReader(conn), outbox: newOutbox(conn), ctx: ctx, abort: abort}
	addr, localAddr := addresses(conn)
	st.session = sv.newSession(ctx, st, addr, localAddr)

	st.updateAuthTimer()
	for more := true; more; {
		more = st.handleInput(st.in.Fill())
	}
	stopInterrupting()
	err := st.finish()
	if errors.Is(err, errQuit) || errors.Is(err, errGone) || errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

func addresses(conn net.Conn) (remote, local string) {
	if addr := conn.LocalAddr(); addr.Network() == "unix" {
		return addr.String() + ":0", addr.String() + ":0"
	}
	return conn.RemoteAddr().String(), conn.LocalAddr().String()
}

// handleInput answers all the requests that one read brought, with one write if it
// can, and reports whether to read again.
func (st *stream) handleInput(readErr error) bool {
	st.lock()
	defer st.unlock()
	s := st.session
	switch {
	case s.ended != nil: // by the pusher
	case st.ctx.Err() != nil:
		s.end(context.Cause(st.ctx))
	case errors.Is(readErr, os.ErrDeadlineExceeded):
		s.unsubscribeAll()
		s.end(errQuit)
	default:
		// What was published before the client wrote comes before its replies.
		st.deliver()
		if readErr != nil {
			s.end(errGone)
		}
	}
	for s.ended == nil && st.handleNext() {
		st.sendIfFull()
	}
	s.commitPending()
	st.send()
	st.reading = s.ended == nil
	return st.reading
}

// reason returns why the connection was aborted, or err if it was not.
func (st *stream) reason(err error) error { return cmp.Or(context.Cause(st.ctx), err) }

// handleNext handles the next request, if all of it has arrived.
func (st *stream) handleNext() bool {
	s := st.session
	limits := resp.Limits{Args: s.service.config.MaxArgs, Bulk: s.service.config.MaxBulk, Request: s.service.maxRequest()}
	if !s.authenticated {
		limits.Guest, limits.Request = true, maxPreAuthBytes-st.preAuthBytes
	}
	args, ok, err := st.in.Next(limits)
	if ok && limits.Guest {
		if st.preAuthBytes += st.in.Size(); st.preAuthBytes > maxPreAuthBytes {
			err = resp.ProtocolError("too big request")
		}
	}
	switch {
	case err != nil:
		s.commitBatch()
		s.reply().Error("ERR " + err.Error())
		s.end(err)
	case !ok:
		return false
	case speaksHTTP(args):
		s.end(errHTTP)
	default:
		s.handle(args)
		st.updateAuthTimer()
	}
	return true
}

// speaksHTTP recognises a request line or a Host header. A web page can make a
// browser send a request to a loopback port, and its body would otherwise run
// as inline commands.
func speaksHTTP(args [][]byte) bool {
	if len(args) == 0 {
		return false
	}
	return bytes.EqualFold(args[0], []byte("POST")) || bytes.EqualFold(args[0], []byte("Host:")) ||
		len(args) == 3 && bytes.HasPrefix(args[2], []byte("HTTP/")) && root.find(args[0]) == nil
}

// updateAuthTimer starts the authentication timeout when the session becomes
// unauthenticated, and stops it when the session authenticates.
func (st *stream) updateAuthTimer() {
	switch s := st.session; {
	case !s.authenticated && st.authTimer == nil:
		st.preAuthBytes = 0
		st.authTimer = time.AfterFunc(s.service.config.AuthTimeout, func() { st.abort(errAuthTimeout) })
	case s.authenticated && st.authTimer != nil:
		st.authTimer.Stop()
		st.authTimer = nil
	}
}

// finish ends the subscriptions, lets the client read what is left, and returns
// why the session ended.
func (st *stream) finish() error {
	if st.authTimer != nil {
		st.authTimer.Stop()
	}
	closeErr := st.session.close()
	st.flush()
	st.abort(nil)
	st.pusher.Wait()
	if closeErr != nil && !errors.Is(closeErr, store.ErrClosed) {
		return fmt.Errorf("end the subscriptions: %w", closeErr)
	}
	return st.session.ended
}

// flush waits for the client to read its last replies. Input is thrown away
// meanwhile, since the client may not read until it has written everything.
func (st *stream) flush() {
	if unwritten, _ := st.outbox.progressIfAbove(0); unwritten == nil {
		return
	}
	var discarding sync.WaitGroup
	_ = st.conn.SetReadDeadline(time.Time{})
	discarding.Go(func() { _, _ = io.Copy(io.Discard, st.conn) })
	_ = st.outbox.wait(st.ctx, 0, st.checkStall) // the reason for ending is already known
	_ = st.conn.SetReadDeadline(time.Now())
	discarding.Wait()
}

func (st *stream) checkStall(stalled time.Duration) error {
	if stalled >= st.session.service.config.Stall {
		return errStalled
	}
	return nil
}

// outputPool holds output buffers, so that an idle connection needs none of its own.
var outputPool = sync.Pool{New: func() any { return new([]byte) }}

// lock takes mu, and gives the session a buffer to write into until unlock.
func (st *stream) lock() {
	st.mu.Lock()
	st.output = outputPool.Get().(*[]byte)
	st.session.out.Buf = *st.output
}

func (st *stream) unlock() {
	if buf := st.session.out.Buf; cap(buf) <= 4*sendThreshold {
		*st.output = buf[:0]
		outputPool.Put(st.output)
	}
	st.output, st.session.out.Buf = nil, nil
	st.mu.Unlock()
}

// queueOutput moves the session's output to the outbox. A failed write does not end
// the session: the commands that the client sent before it left still run, and then a
// read fails.
func (st *stream) queueOutput() {
	st.outbox.send(st.session.out.Buf)
	st.session.out.Buf = st.session.out.Buf[:0]
}

// send calls queueOutput, and then waits while the client has more than MaxOutput
// bytes unread.
func (st *stream) send() {
	st.queueOutput()
	s := st.session
	if err := st.outbox.wait(st.ctx, s.service.config.MaxOutput, st.checkStall); err != nil && !errors.Is(err, errGone) {
		s.end(err)
		st.abort(err)
	}
}

func (st *stream) sendIfFull() {
	if len(st.session.out.Buf) >= sendThreshold {
		st.send()
	}
}
