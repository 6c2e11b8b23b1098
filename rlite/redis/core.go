package redis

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

// closeGrace is how long clean-ups may go on after Close has begun.
const closeGrace = 2 * time.Second

// defaultReplyTimeout stands in for the read timeout of a client that has none.
const defaultReplyTimeout = 5 * time.Second

// internalChannelPrefix starts the names of the channels that the systems use among
// themselves. Subscribers and listings leave them out.
const internalChannelPrefix = "__rlite__:"

// A core is what the systems of one DB share. They reach Redis in three ways:
// retry and eval for what is safe to repeat, once for what is not, and await or
// watch to wait.
type core struct {
	config
	engine.ServerConfig

	client *goredis.Client
	// disconnect closes the client, unless it is the caller's.
	disconnect func() error

	// lifetime ends when Close begins.
	lifetime context.Context
	stop     context.CancelFunc
	// cleanupCtx is the context for calls that must be made although the caller's has
	// ended or the DB is closing. It ends closeGrace after life.
	cleanupCtx context.Context
	endCleanup context.CancelFunc

	mu        sync.Mutex // guards lanes, and orders spawn with Stop
	freeSlots []*opSlot  // that are free
	tasks     sync.WaitGroup
	closing   sync.Once
	calls     atomic.Int64 // of retry, in progress

	notifier notifier
}

type cleanupKey struct{}

func newCore(client *goredis.Client, owned bool, settings config, shared engine.ServerConfig) *core {
	c := &core{config: settings, ServerConfig: shared, client: client, disconnect: func() error { return nil }}
	c.lifetime, c.stop = context.WithCancel(context.Background())
	c.cleanupCtx, c.endCleanup = context.WithCancel(context.WithValue(context.Background(), cleanupKey{}, true))
	if owned {
		// This also ends the commands that wait on a silent connection.
		c.disconnect = sync.OnceValue(client.Close)
		context.AfterFunc(c.cleanupCtx, func() { _ = c.disconnect() })
	}
	return c
}

// newID returns 40 random hex digits.
func newID() string {
	var id [20]byte
	_, _ = rand.Read(id[:]) // never fails
	return hex.EncodeToString(id[:])
}

// key joins the prefix and parts with colons. Put a user's name last, since it may
// hold colons itself.
func (c *core) key(parts ...string) string { return c.prefix + ":" + strings.Join(parts, ":") }

// channel is key for a pulse channel.
func (c *core) channel(parts ...string) string { return internalChannelPrefix + c.key(parts...) }

// handshake checks that the server answers and is of a kind that will do. A server
// that withholds INFO is taken on trust.
func (c *core) handshake(ctx context.Context) error {
	if err := c.client.Ping(ctx).Err(); err != nil {
		return commandError(err)
	}
	info := c.client.InfoMap(ctx, "server")
	if info.Item("Server", "redis_mode") == "cluster" {
		return fmt.Errorf("the server is part of a Redis Cluster: %w", errors.ErrUnsupported)
	}
	var major, minor int
	if n, _ := fmt.Sscanf(info.Item("Server", "redis_version"), "%d.%d", &major, &minor); n == 2 && (major < 6 || major == 6 && minor < 2) {
		return fmt.Errorf("the server is Redis %d.%d, and 6.2 is the least: %w", major, minor, errors.ErrUnsupported)
	}
	return c.checkLayout(ctx)
}

// commandError explains the failure of a command that is not tried again.
func commandError(err error) error {
	if transient(err) {
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return redact(err)
}

// check returns why no call may start under ctx, if there is a reason.
func (c *core) check(ctx context.Context) error {
	if c.lifetime.Err() != nil && (ctx.Value(cleanupKey{}) == nil || c.cleanupCtx.Err() != nil) {
		return store.ErrClosed
	}
	return ctx.Err()
}

// sleep waits for d, and returns early with what check would.
func (c *core) sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	for closed := c.lifetime.Done(); ; closed = nil {
		select {
		case <-timer.C:
			return nil
		case <-ctx.Done():
		case <-closed:
		}
		if err := c.check(ctx); err != nil {
			return err
		}
	}
}

// spawn runs task in a goroutine that Close waits for, so task must end soon after
// life does. It reports false, and runs nothing, once Close has begun.
func (c *core) spawn(task func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.lifetime.Err() != nil {
		return false
	}
	c.tasks.Go(task)
	return true
}

// replyTimeout is how long Redis may leave a question unanswered on a subscribed connection.
func (c *core) replyTimeout() time.Duration {
	if timeout := c.client.Options().ReadTimeout; timeout > 0 {
		return timeout
	}
	return defaultReplyTimeout
}

func (c *core) Location() string { return location(c.client.Options()) }

func (c *core) Stop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.lifetime.Err() == nil {
		c.stop()
		time.AfterFunc(closeGrace, c.endCleanup)
	}
}

func (c *core) Close() (err error) {
	c.Stop()
	c.closing.Do(func() {
		c.tasks.Wait()
		// A command that has been sent may have taken an item: let its reply come.
		for c.calls.Load() > 0 && c.cleanupCtx.Err() == nil {
			time.Sleep(time.Millisecond)
		}
		c.endCleanup()
		err = c.disconnect()
	})
	return err
}
