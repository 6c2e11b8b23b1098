package command

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/wire/resp"
	"github.com/rlitego/rlite-go/pubsub"
)

const (
	pollCommand = "__rlite_poll"
	inProcess   = "pipe" // the address that net.Pipe gives too
)

// An Error is an error reply.
type Error struct {
	Text  string
	Cause error // from the database, or nil
}

func (e *Error) Error() string { return e.Text }

func (e *Error) Unwrap() error { return e.Cause }

// A Conn is a session for a caller in this process. Messages are not pushed to it:
// they stay in the subscriber's inbox until the command __rlite_poll asks for one.
type Conn struct {
	lifetime context.Context // ends at Close
	close    context.CancelFunc

	// running holds a token while a command runs, and guards the fields below.
	running chan struct{}
	session *session
	pending []resp.Value    // replies after a command's first
	changed context.Context // ends when a waiting poll should check again
	change  context.CancelFunc
	decoder *bufio.Reader

	closeOnce sync.Once
}

// NewConn returns a connection that lasts until it is closed or lifetime ends.
func (sv *Service) NewConn(lifetime context.Context) *Conn {
	c := &Conn{running: make(chan struct{}, 1), decoder: bufio.NewReaderSize(nil, 512)}
	c.lifetime, c.close = context.WithCancel(lifetime)
	c.changed, c.change = context.WithCancel(c.lifetime)
	c.session = sv.newSession(c.lifetime, c, inProcess, inProcess)
	return c
}

func (c *Conn) attach(*pubsub.Subscriber) { c.wake() }
func (c *Conn) awaitEarlier()             {}
func (c *Conn) deliver()                  {}
func (c *Conn) sendIfFull()               {}

func (c *Conn) subscriberOption() pubsub.SubscriberOption { return pubsub.SubscriberOption{} }

// wake makes every waiting poll check again for a reply or a message.
func (c *Conn) wake() {
	c.change()
	c.changed, c.change = context.WithCancel(c.lifetime)
}

// Close ends the connection's subscriptions and any wait in Do.
func (c *Conn) Close() (err error) {
	c.close()
	c.closeOnce.Do(func() {
		c.running <- struct{}{}
		defer c.release()
		err = c.session.close()
	})
	return err
}

// acquire waits until no other command is running. It fails if ctx has ended or the
// connection is closed.
func (c *Conn) acquire(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case c.running <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	if c.lifetime.Err() != nil {
		c.release()
		return store.ErrClosed
	}
	return nil
}

func (c *Conn) release() { <-c.running }

// Do runs a command and returns its first reply, or a null if it has none. An
// error reply is returned as an *Error.
func (c *Conn) Do(ctx context.Context, name string, args ...string) (resp.Value, error) {
	request := make([][]byte, 1, 1+len(args))
	request[0] = []byte(name)
	if len(name) == len(pollCommand) && keyword(request[0]) == pollCommand {
		return c.poll(ctx, args)
	}
	for _, arg := range args {
		request = append(request, []byte(arg))
	}
	if err := c.acquire(ctx); err != nil {
		return resp.Value{}, err
	}
	reply, err := c.run(ctx, request)
	quit := c.session.ended != nil
	c.release()
	if quit {
		err = errors.Join(err, c.Close())
	}
	return reply, err
}

func (c *Conn) run(ctx context.Context, request [][]byte) (resp.Value, error) {
	ctx, cancel := withCancelFrom(ctx, c.lifetime)
	defer cancel()
	s := c.session
	s.ctx, s.cause = ctx, nil
	s.handle(request)
	s.commitPending()
	if s.cause != nil && c.lifetime.Err() != nil {
		s.cause = store.ErrClosed
	}

	replies, err := c.decode()
	switch {
	case err != nil:
		return resp.Value{}, err
	case len(replies) == 0:
		return resp.Value{Kind: resp.Null}, nil
	case len(replies) > 1:
		c.pending = append(c.pending, replies[1:]...)
		c.wake()
	}
	if replies[0].Kind == resp.Error {
		return resp.Value{}, &Error{replies[0].Text, s.cause}
	}
	return replies[0], nil
}

// decode parses the replies in the session's output, and empties it.
func (c *Conn) decode() (replies []resp.Value, err error) {
	out := &c.session.out
	c.decoder.Reset(bytes.NewReader(out.Buf))
	if out.Buf = out.Buf[:0]; cap(out.Buf) > sendThreshold {
		out.Buf = nil
	}
	for {
		reply, err := resp.ReadValue(c.decoder)
		if errors.Is(err, io.EOF) {
			return replies, nil
		} else if err != nil {
			return nil, fmt.Errorf("CLIENT REPLY inside MULTI cut EXEC's reply short: %w", err)
		}
		replies = append(replies, reply)
	}
}

// poll runs __rlite_poll.
func (c *Conn) poll(ctx context.Context, args []string) (resp.Value, error) {
	timeout, err := parsePollTimeout(args)
	if err != nil {
		return resp.Value{}, err
	}
	for start := time.Now(); ; {
		if err := c.acquire(ctx); err != nil {
			return resp.Value{}, err
		}
		reply, err := c.next()
		sub, changed := c.session.sub, c.changed
		c.release()
		if !errors.Is(err, pubsub.ErrNoMessage) {
			return reply, err
		}
		left := timeout - time.Since(start)
		if left <= 0 {
			return resp.Value{Kind: resp.Null}, nil
		}
		waitForMessage(ctx, changed, sub, left)
	}
}

// parsePollTimeout returns how long __rlite_poll may wait. The argument is in
// microseconds, and 0 means for ever. Without an argument the poll does not wait.
func parsePollTimeout(args []string) (time.Duration, error) {
	if len(args) == 0 {
		return 0, nil
	}
	switch micros, ok := resp.ParseInt([]byte(args[0])); {
	case len(args) > 1:
		return 0, &Error{Text: wrongArity(pollCommand)}
	case !ok:
		return 0, &Error{Text: "ERR timeout is not an integer or out of range"}
	case micros < 0:
		return 0, &Error{Text: "ERR timeout is negative"}
	case micros == 0 || micros > int64(math.MaxInt64/time.Microsecond):
		return math.MaxInt64, nil
	default:
		return time.Duration(micros) * time.Microsecond, nil
	}
}

// next takes the oldest pending reply, or else a message from the inbox.
func (c *Conn) next() (resp.Value, error) {
	if len(c.pending) > 0 {
		reply := c.pending[0]
		c.pending = c.pending[1:]
		return reply, nil
	}
	if c.session.sub == nil {
		return resp.Value{}, pubsub.ErrNoMessage
	}
	m, err := c.session.sub.Poll()
	if err != nil {
		return resp.Value{}, err
	}
	writeMessage(&c.session.out, m)
	replies, err := c.decode()
	if err != nil {
		return resp.Value{}, err
	}
	return replies[0], nil
}

// waitForMessage waits until sub has a message, ctx or changed ends, or limit passes.
// sub may be nil.
func waitForMessage(ctx, changed context.Context, sub *pubsub.Subscriber, limit time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	defer context.AfterFunc(changed, cancel)()
	if sub == nil {
		<-ctx.Done()
		return
	}
	_ = sub.Wait(ctx) // the next Poll returns the same error
}

// withCancelFrom returns a context that ends when either ctx or other ends.
func withCancelFrom(ctx, other context.Context) (context.Context, context.CancelFunc) {
	if ctx.Done() == nil {
		return other, func() {}
	}
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(other, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}
