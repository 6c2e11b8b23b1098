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

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/wire/loop"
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

// A stream serves one session on a connection. One goroutine, the reader, reads and runs
// commands; a second, the pusher, sends messages from the first subscription on.
type stream struct {
	conn    net.Conn
	in      *resp.Reader
	outbox  *outbox
	account *account
	turn    *loop.Conn // nil unless the connection is on a loop
	detach  func()     // lets other connections go on; the reader calls it before it blocks
	ctx     context.Context
	abort   context.CancelCauseFunc // ends the connection without sending what is left
	pusher  sync.WaitGroup

	// Only the reader uses these.
	requests     int  // since the latest read
	caughtUp     bool // awaitEarlier has returned since then
	inputBytes   int  // what the account has for the unfinished command
	sessionBytes int  // and for the session

	// mu guards the fields below. It is held from taking a message out of the
	// inbox until it is in the output, and for the whole of a command, so the
	// client sees both in the order in which they happened.
	mu           sync.Mutex
	session      *session
	inbox        engine.Inbox   // of the session's subscriber, read directly to save an allocation a message
	output       *outputBuffers // borrowed from outputPool
	reading      bool           // there will be another read, which the pusher may interrupt
	preAuthBytes int            // read since the session became unauthenticated
	authTimer    *time.Timer    // nil while the session is authenticated
	taken        uint64         // counts the messages
	sentPayload  bool           // the latest was large, and went straight to the outbox
	body         *sharedBody    // of the message being taken
	wanted       store.Body     // of the next message, if the budget has no room for it
}

// ServeConn speaks the Redis protocol on conn until the client leaves or ctx ends. An
// expired read deadline asks for a graceful shutdown: the client is first sent its
// remaining replies and messages. The error says why the server disconnected the
// client, and is nil otherwise. The caller closes conn.
func (sv *Service) ServeConn(ctx context.Context, conn net.Conn) error {
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	stopInterrupting := context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })
	addr, localAddr := addresses(conn)
	st := &stream{conn: conn, in: resp.NewReader(conn), account: sv.budget.open(addr, abort), turn: loop.Of(conn), ctx: ctx, abort: abort}
	st.outbox, st.detach = newOutbox(conn, st.account), st.turn.Detach
	if pipe, ok := conn.(*serverEnd); ok {
		st.detach = pipe.Detach
	}
	st.session = sv.newSession(store.WithWaitHook(ctx, st.detach), st, addr, localAddr)

	st.updateAuthTimer()
	for more := true; more; {
		more = st.handleInput(st.read())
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

// read reads more input, once the budget has room for the unfinished command.
func (st *stream) read() error {
	if err := st.reserveInput(); err != nil {
		st.abort(err)
		return err
	}
	st.requests, st.caughtUp = 0, false
	err := st.in.Fill()
	// A pipeline keeps its place in the order even if it has outgrown a small buffer.
	for socket := st.outbox.socket; err == nil && socket != nil && st.in.Outgrown() && socket.HasInput(); {
		err = st.in.Fill()
	}
	return err
}

func (st *stream) reserveInput() error {
	need, a := st.in.Footprint(), st.account
	if st.inputBytes > 0 && st.requests > 0 {
		a.renew()
	}
	if more := need - st.inputBytes; more <= 0 {
		a.add(more)
	} else if err := a.checkSize("the command", need); err != nil {
		return err
	} else {
		for !a.tryReserve(more) {
			st.detach()
			if err := a.await(st.ctx, func() bool { return a.fits(more) }); err != nil {
				return err
			}
		}
	}
	st.inputBytes = need
	return nil
}

// handleInput answers all the requests that one read brought, with one write if it
// can, and reports whether to read again.
func (st *stream) handleInput(readErr error) bool {
	st.lock()
	defer st.unlock()
	s := st.session
	if s.sub != nil {
		s.commitGroup() // its messages came first
	}
	switch {
	case s.ended != nil: // by the pusher
	case st.ctx.Err() != nil:
		if s.end(context.Cause(st.ctx)); errors.Is(s.ended, errBudget) {
			s.out.Error("ERR " + s.ended.Error())
		}
	case errors.Is(readErr, os.ErrDeadlineExceeded):
		st.detach() // at a shutdown the order no longer matters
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
	st.commitInGroup()
	s.commitPending()
	memory := s.memory()
	st.account.add(memory - st.sessionBytes)
	st.sessionBytes = memory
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
	case s.deferPublish(args):
		st.requests++
	case speaksHTTP(args):
		s.end(errHTTP)
	default:
		st.requests++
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
	st.turn.Leave()
	st.flush()
	st.abort(nil)
	st.pusher.Wait()
	st.outbox.close()
	st.account.close()
	if closeErr != nil && !errors.Is(closeErr, store.ErrClosed) {
		return fmt.Errorf("end the subscriptions: %w", closeErr)
	}
	return st.session.ended
}

// flush waits for the client to read its last replies. Input is thrown away
// meanwhile, since the client may not read until it has written everything.
func (st *stream) flush() {
	if !st.outbox.above(0) || st.ctx.Err() != nil {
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
