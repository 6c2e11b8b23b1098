package core

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// CloseGrace is how long clean-ups may go on after Close has begun.
const CloseGrace = 2 * time.Second

// defaultReplyTimeout stands in for the read timeout of a client that has none.
const defaultReplyTimeout = 5 * time.Second

// InternalChannelPrefix starts the names of the channels that the systems use among
// themselves. Subscribers and listings leave them out.
const InternalChannelPrefix = "__rlite__:"

// A Server is what the systems of one DB share. They reach Redis in three ways:
// retry and eval for what is safe to repeat, once for what is not, and await or
// watch to wait.
type Server struct {
	Config
	engine.ServerConfig

	Client *goredis.Client
	// disconnect closes the client, unless it is the caller's.
	disconnect func() error

	// Lifetime ends when Close begins.
	Lifetime context.Context
	stop     context.CancelFunc
	// CleanupCtx is the context for calls that must be made although the caller's has
	// ended or the DB is closing. It ends CloseGrace after life.
	CleanupCtx context.Context
	endCleanup context.CancelFunc

	mu        sync.Mutex // guards lanes, and orders spawn with Stop
	freeSlots []*opSlot  // that are free
	tasks     sync.WaitGroup
	closing   sync.Once
	calls     atomic.Int64 // of retry, in progress

	notifier notifier
}

type cleanupKey struct{}

func NewServer(client *goredis.Client, owned bool, settings Config, shared engine.ServerConfig) *Server {
	c := &Server{Config: settings, ServerConfig: shared, Client: client, disconnect: func() error { return nil }}
	c.Lifetime, c.stop = context.WithCancel(context.Background())
	c.CleanupCtx, c.endCleanup = context.WithCancel(context.WithValue(context.Background(), cleanupKey{}, true))
	if owned {
		// This also ends the commands that wait on a silent connection.
		c.disconnect = sync.OnceValue(client.Close)
		context.AfterFunc(c.CleanupCtx, func() { _ = c.disconnect() })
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

// Channel is key for a pulse channel.
func (c *Server) Channel(parts ...string) string { return InternalChannelPrefix + c.Key(parts...) }

// Handshake checks that the server answers and is of a kind that will do. A server
// that withholds INFO is taken on trust.
func (c *Server) Handshake(ctx context.Context) error {
	if err := c.Client.Ping(ctx).Err(); err != nil {
		return CommandError(err)
	}
	info := c.Client.InfoMap(ctx, "server")
	if info.Item("Server", "redis_mode") == "cluster" {
		return fmt.Errorf("the server is part of a Redis Cluster: %w", errors.ErrUnsupported)
	}
	var major, minor int
	if n, _ := fmt.Sscanf(info.Item("Server", "redis_version"), "%d.%d", &major, &minor); n == 2 && (major < 6 || major == 6 && minor < 2) {
		return fmt.Errorf("the server is Redis %d.%d, and 6.2 is the least: %w", major, minor, errors.ErrUnsupported)
	}
	return nil
}

// CommandError explains the failure of a command that is not tried again.
func CommandError(err error) error {
	if transient(err) {
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return redact(err)
}

// Check returns why no call may start under ctx, if there is a reason.
func (c *Server) Check(ctx context.Context) error {
	if c.Lifetime.Err() != nil && (ctx.Value(cleanupKey{}) == nil || c.CleanupCtx.Err() != nil) {
		return store.ErrClosed
	}
	return ctx.Err()
}

// Sleep waits for d, and returns early with what check would.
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
// life does. It reports false, and runs nothing, once Close has begun.
func (c *Server) Spawn(task func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.Lifetime.Err() != nil {
		return false
	}
	c.tasks.Go(task)
	return true
}

// ReplyTimeout is how long Redis may leave a question unanswered on a subscribed connection.
func (c *Server) ReplyTimeout() time.Duration {
	if timeout := c.Client.Options().ReadTimeout; timeout > 0 {
		return timeout
	}
	return defaultReplyTimeout
}

func (c *Server) Location() string { return location(c.Client.Options()) }

func (c *Server) Stop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.Lifetime.Err() == nil {
		c.stop()
		time.AfterFunc(CloseGrace, c.endCleanup)
	}
}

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
