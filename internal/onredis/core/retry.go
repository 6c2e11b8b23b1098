package core

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/store"
)

const (
	// minBackoff is the first pause between two attempts.
	minBackoff = 5 * time.Millisecond
	// MaxBackoff is the longest pause between two attempts.
	MaxBackoff = 500 * time.Millisecond

	// replyGrace is how long past its deadline a call waits for the reply to a
	// command that it has sent.
	replyGrace = time.Second
)

// notExecuted reports whether err is temporary, and proves that the command did not run.
func notExecuted(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
		return true
	}
	return errors.Is(err, goredis.ErrPoolTimeout) || errors.Is(err, goredis.ErrPoolExhausted) ||
		goredis.IsLoadingError(err) || goredis.IsReadOnlyError(err) || goredis.IsMasterDownError(err) ||
		goredis.IsMaxClientsError(err) || goredis.IsNoReplicasError(err) || goredis.HasErrorPrefix(err, "BUSY ") ||
		errors.Is(err, ErrReplica) || IsMigrating(err) || goredis.HasErrorPrefix(err, "MOVED ") || goredis.HasErrorPrefix(err, "CLUSTERDOWN ")
}

// transient reports whether err is a sign of an outage.
func transient(err error) bool {
	if err == nil {
		return false
	}
	_, network := errors.AsType[net.Error](err)
	return network || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || notExecuted(err)
}

// IsRefusal reports whether err is an error reply that is no sign of an outage, such as the
// denial of a command.
func IsRefusal(err error) bool {
	_, reply := errors.AsType[goredis.Error](err)
	return reply && !transient(err)
}

// An attemptContext has a later deadline than its parent. go-redis heeds the end of a
// context while it waits for a connection, and only the deadline once it has sent the
// command. So a caller who gives up does not throw away the reply to a command that has
// run, and with it perhaps an item.
type attemptContext struct{ context.Context }

func (a attemptContext) Deadline() (time.Time, bool) {
	deadline, ok := a.Context.Deadline()
	return deadline.Add(replyGrace), ok
}

// Retry repeats attempt for as long as it fails from an outage, until ctx ends, the DB
// closes or Patience runs out. attempt must be safe to repeat, use the context that it is
// given, and not block in Redis for long. Its other errors, such as goredis.Nil, are
// returned as they are. A server that is not the primary counts as an outage.
func (c *Server) Retry(ctx context.Context, attempt func(context.Context) error) error {
	return c.RetryOnOwnConn(ctx, func(ctx context.Context) error {
		if err := c.confirmPrimary(ctx); err != nil {
			return err
		}
		return attempt(ctx)
	})
}

// RetryOnOwnConn is [Server.Retry] for an attempt that does not use Client's pool, and
// checks the server's role itself.
func (c *Server) RetryOnOwnConn(ctx context.Context, attempt func(context.Context) error) error {
	c.calls.Add(1)
	defer c.calls.Add(-1)
	if err := c.Check(ctx); err != nil {
		return err
	}
	var began time.Time
	var outage error
	for pause := minBackoff; ; pause = min(2*pause, MaxBackoff) {
		err := attempt(attemptContext{ctx})
		if err == nil {
			return nil
		}
		c.NoteFailure(err)
		if c.Lifetime.Err() != nil && errors.Is(err, goredis.ErrClosed) {
			return store.ErrClosed
		}
		if c.Lifetime.Err() != nil && errors.Is(err, ErrUncertain) {
			return fmt.Errorf("%w: %w", store.ErrClosed, err)
		}
		if ended := ctx.Err(); ended != nil && errors.Is(err, ended) && !errors.Is(err, os.ErrDeadlineExceeded) {
			if outage == nil { // nothing was sent
				return c.Check(ctx)
			}
			return fmt.Errorf("%w: %w", c.Check(ctx), outage)
		}
		if errors.Is(err, ErrUncertain) || !transient(err) {
			return redact(err)
		}
		if began.IsZero() {
			began = time.Now()
		}
		// The cause is only quoted: a timeout of the network must not pass for ctx's.
		outage = fmt.Errorf("%w at %s: %s", ErrUnavailable, c.Location(), err.Error())
		left := c.Patience - time.Since(began)
		if left <= 0 {
			return outage
		}
		if err := c.Sleep(ctx, min(pause/2+rand.N(pause/2), left)); err != nil {
			return fmt.Errorf("%w: %w", err, outage)
		}
	}
}

// Fetch is [Server.Retry] for an attempt that has a result.
func Fetch[T any](ctx context.Context, c *Server, attempt func(context.Context) (T, error)) (result T, err error) {
	err = c.Retry(ctx, func(ctx context.Context) (err error) {
		result, err = attempt(ctx)
		return err
	})
	return result, err
}

// A NoRetryCmd is a command that go-redis must not resend, alone or in a pipeline, even
// on a user's client with retries enabled. The error of the last try would hide that an
// earlier one ran.
type NoRetryCmd struct {
	goredis.Cmder
	Sent bool // false if the failure came while connecting
}

// NoRetry tells go-redis not to resend the command.
func (*NoRetryCmd) NoRetry() bool { return true }

// ReplyLost reports whether a command that failed with err may have run.
func (u *NoRetryCmd) ReplyLost(err error) bool { return u.Sent && transient(err) && !notExecuted(err) }

// Args records that the command was sent: go-redis calls it to write the command.
func (u *NoRetryCmd) Args() []any {
	u.Sent = true
	return u.Cmder.Args()
}
