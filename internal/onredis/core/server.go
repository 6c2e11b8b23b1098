// Package core is what the systems on Redis share: the connection and its lifetime,
// finding the primary, retries through an outage, Lua scripts that run at most once,
// waiting for a notification, and the leases of reservations.
package core

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// CloseGrace is how long cleanups may continue after Close has begun.
const CloseGrace = 2 * time.Second

// defaultReplyTimeout is the ReplyTimeout of a client that has no read timeout.
const defaultReplyTimeout = 5 * time.Second

// InternalChannelPrefix starts the name of every notification channel. Subscribers and
// listings leave those channels out. The Lua of package redispubsub repeats the value.
const InternalChannelPrefix = "__rlite__:"

// A Server is one DB's connection to Redis, and implements [engine.Server]. The systems
// use [Server.Retry] and [Server.Eval] for commands that are safe to repeat,
// [Server.EvalOnce] for the others, and [Server.Await] or [Server.Watch] to wait.
type Server struct {
	Config
	engine.ServerConfig

	// Client is for use inside Retry or Fetch. In a cluster it reaches the node that has the
	// keys under Prefix, and no other keys.
	Client   *goredis.Client
	location string
	cluster  *cluster // nil on a standalone server
	role     role

	// SlowPatterns is set for a server before Redis 7.2. That keeps each client's patterns in a list,
	// which it searches for every pattern that the client adds or removes.
	SlowPatterns bool

	evictionChecked  timestamp
	evictionReported atomic.Bool

	// StoppedInPanic is set if Stop was called during a panic.
	StoppedInPanic atomic.Bool

	// disconnect closes the client, unless it is the caller's.
	disconnect func() error

	// Lifetime ends when Close begins.
	Lifetime context.Context
	stop     context.CancelFunc
	// CleanupCtx is the context for calls that must be made although the caller's has ended
	// or the DB is closing. It ends CloseGrace after Lifetime.
	CleanupCtx context.Context
	endCleanup context.CancelFunc

	mu        sync.Mutex // guards freeSlots, and orders Spawn and BeginCall with Stop
	freeSlots []*opSlot  // not in use by any EvalOnce
	tasks     sync.WaitGroup
	closing   sync.Once
	calls     atomic.Int64 // the number of Retry calls in progress

	notifier notifier
}

// cleanupKey marks CleanupCtx and its children, which Check accepts during Close.
type cleanupKey struct{}

// NewServer wraps a client, and sends nothing. If owned is set, Close closes the client.
func NewServer(client *goredis.Client, owned bool, settings Config, shared engine.ServerConfig) *Server {
	c := &Server{Config: settings, ServerConfig: shared, Client: client, location: location(client.Options()), disconnect: func() error { return nil }}
	c.Lifetime, c.stop = context.WithCancel(context.Background())
	c.CleanupCtx, c.endCleanup = context.WithCancel(context.WithValue(context.Background(), cleanupKey{}, true))
	if owned {
		// This also ends the commands that wait on a silent connection.
		disconnect := sync.OnceValue(client.Close)
		c.disconnect = disconnect
		context.AfterFunc(c.CleanupCtx, func() { _ = disconnect() })
	}
	return c
}

// NewID returns 40 random hex digits.
func NewID() string {
	var id [20]byte
	_, _ = rand.Read(id[:]) // never fails
	return hex.EncodeToString(id[:])
}

// Key joins the prefix and parts with colons. Put a user's name last, since it may
// hold colons itself.
func (c *Server) Key(parts ...string) string { return c.Prefix + ":" + strings.Join(parts, ":") }

// Channel returns the name of a notification channel, made of parts as in [Server.Key].
func (c *Server) Channel(parts ...string) string { return InternalChannelPrefix + c.Key(parts...) }

// CommandError converts the error of a command that is not retried. An outage becomes
// [ErrUnavailable], and credentials are removed from an error reply.
func CommandError(err error) error {
	if transient(err) {
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return redact(err)
}

// Check returns an error if no call may start under ctx: it has ended, or the DB is
// closed.
func (c *Server) Check(ctx context.Context) error {
	if c.Lifetime.Err() != nil && (ctx.Value(cleanupKey{}) == nil || c.CleanupCtx.Err() != nil) {
		return store.ErrClosed
	}
	return ctx.Err()
}

// Sleep waits for d. It returns early with the error of [Server.Check], once there is
// one.
func (c *Server) Sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	for closed := c.Lifetime.Done(); ; closed = nil {
		select {
		case <-timer.C:
			return nil
		case <-ctx.Done():
		case <-closed:
		}
		if err := c.Check(ctx); err != nil {
			return err
		}
	}
}

// Spawn runs task in a goroutine that Close waits for, so task must end soon after
// Lifetime does. Spawn reports false, and runs nothing, once Close has begun.
func (c *Server) Spawn(task func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.Lifetime.Err() != nil {
		return false
	}
	c.tasks.Go(task)
	return true
}

// ReplyTimeout is how long Redis may take to answer a command on a subscribed connection.
func (c *Server) ReplyTimeout() time.Duration {
	if timeout := c.Client.Options().ReadTimeout; timeout > 0 {
		return timeout
	}
	return defaultReplyTimeout
}

// Location returns the server's URL without credentials.
func (c *Server) Location() string { return c.location }

// Stop ends Lifetime, and with it every wait. Cleanups may continue for CloseGrace.
func (c *Server) Stop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.Lifetime.Err() == nil {
		c.StoppedInPanic.Store(engine.Panicking())
		c.stop()
		time.AfterFunc(CloseGrace, c.endCleanup)
	}
}

// Close stops the server, waits for its goroutines and calls, and disconnects.
func (c *Server) Close() (err error) {
	c.Stop()
	c.closing.Do(func() {
		c.tasks.Wait()
		// A command that has been sent may have taken an item: let its reply come.
		for c.calls.Load() > 0 && c.CleanupCtx.Err() == nil {
			time.Sleep(time.Millisecond)
		}
		c.endCleanup()
		err = c.disconnect()
	})
	return err
}
