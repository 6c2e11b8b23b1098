package engine

import (
	"errors"
	"testing"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/rlitego/rlite-go/internal/peers/servers"
	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
)

func init() { logging.Disable() }

// onRedis is the conformance.Opener for a private server.
func onRedis(t *testing.T) func() *rlite.DB { return onRedisWith()(t) }

// onRedisWith is onRedis with options.
func onRedisWith(options ...redis.Option) conformance.Opener {
	return func(t *testing.T) func() *rlite.DB {
		server := servers.Redis(t, servers.RedisConfig{})
		return func() *rlite.DB { return openURL(t, server.URL(), options...) }
	}
}

// openURL opens a handle that is closed when the test ends.
func openURL(t *testing.T, url string, options ...redis.Option) *rlite.DB {
	t.Helper()
	db, err := redis.Open(dbtest.Context(t), url, options...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := db.Close(); err != nil {
			t.Errorf("at the end of the test: %v", err)
		}
	})
	return db
}

// A fixture is a private server behind a proxy, for tests of faults.
type fixture struct {
	*proxy
	t      *testing.T
	server *servers.Server
	admin  *goredis.Client // goes round the proxy
}

// persistent are the arguments of a server that keeps its data across a restart.
var persistent = []string{"--appendonly", "yes", "--appendfsync", "no"}

// newFixture starts a server with further arguments. By default a restart empties it.
func newFixture(t *testing.T, args ...string) *fixture {
	t.Helper()
	server := servers.Redis(t, servers.RedisConfig{Args: args})
	admin := goredis.NewClient(&goredis.Options{Network: server.Network(), Addr: server.Addr()})
	t.Cleanup(func() { _ = admin.Close() })
	return &fixture{proxy: newProxy(t, server.Network(), server.Addr()), t: t, server: server, admin: admin}
}

// open opens a handle through the proxy.
func (s *fixture) open(options ...redis.Option) *rlite.DB {
	s.t.Helper()
	return openURL(s.t, s.url(), options...)
}

// openClient is open on a client of the test's own, with go-redis's retries.
func (s *fixture) openClient(settings goredis.Options, options ...redis.Option) *rlite.DB {
	settings.Addr = s.listener.Addr().String()
	client := goredis.NewClient(&settings)
	db := dbtest.Must(redis.OpenClient(dbtest.Context(s.t), client, options...))
	s.t.Cleanup(func() { dbtest.OK(errors.Join(db.Close(), client.Close())) })
	return db
}

// openDirect opens a handle that the proxy's faults do not touch.
func (s *fixture) openDirect(options ...redis.Option) *rlite.DB {
	s.t.Helper()
	return openURL(s.t, s.server.URL(), options...)
}

func (s *fixture) restart() {
	s.t.Helper()
	if err := s.server.Restart(); err != nil {
		s.t.Fatal(err)
	}
}

func (s *fixture) flush() {
	s.t.Helper()
	if err := s.admin.FlushAll(s.t.Context()).Err(); err != nil {
		s.t.Fatal(err)
	}
}
