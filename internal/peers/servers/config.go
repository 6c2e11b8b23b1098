package servers

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"testing"
)

const loopback = "127.0.0.1"

var (
	redisReady = regexp.MustCompile(`(?i)ready to accept connections`)
	natsReady  = regexp.MustCompile(`Server is ready`)
)

// RedisConfig describes a redis-server. The zero value listens on a Unix
// socket and saves nothing to disk.
type RedisConfig struct {
	// TCP listens on a free loopback port instead of a Unix socket.
	TCP bool
	// Args are further arguments, such as "--appendonly", "yes". They override
	// the defaults, but must leave the address and the logging alone.
	Args []string
}

// NATSConfig describes a nats-server, which listens on a free loopback port.
type NATSConfig struct {
	// JetStream enables JetStream, stored in the server's directory.
	JetStream bool
	// Config is the text of a configuration file, such as "max_payload: 2MB".
	Config string
}

// RedisProgram returns the server that stands for Redis: redis-server, unless
// $RLITE_TEST_REDIS_SERVER names another program, such as valkey-server.
func RedisProgram() string { return cmp.Or(os.Getenv("RLITE_TEST_REDIS_SERVER"), "redis-server") }

// StartRedis starts a redis-server and returns once it accepts clients.
func StartRedis(c RedisConfig) (*Server, error) {
	return startRedis(func() (RedisConfig, error) { return c, nil })
}

// startRedis calls config for each try, so that it can choose other ports.
func startRedis(config func() (RedisConfig, error)) (*Server, error) {
	return launch(RedisProgram(), redisReady, func(s *Server) error {
		c, err := config()
		if err != nil {
			return err
		}
		s.args = []string{"--save", "", "--bind", loopback}
		if c.TCP {
			port, err := s.useFreePort("redis")
			if err != nil {
				return err
			}
			s.args = append(s.args, "--port", port)
		} else {
			s.network, s.addr = "unix", filepath.Join(s.dir, "redis.sock")
			s.url = "unix://" + s.addr
			s.args = append(s.args, "--port", "0", "--unixsocket", s.addr)
		}
		s.args = append(s.args, c.Args...)
		return nil
	})
}

// StartNATS starts a nats-server and returns once it accepts clients.
func StartNATS(c NATSConfig) (*Server, error) {
	return launch("nats-server", natsReady, func(s *Server) error {
		port, err := s.useFreePort("nats")
		if err != nil {
			return err
		}
		s.args = []string{"--addr", loopback, "--port", port}
		if c.JetStream {
			s.args = append(s.args, "--jetstream", "--store_dir", s.dir)
		}
		if c.Config == "" {
			return nil
		}
		path := filepath.Join(s.dir, "nats.conf")
		s.args = append(s.args, "--config", path)
		return os.WriteFile(path, []byte(c.Config+"\n"), 0o600)
	})
}

// Redis starts a redis-server that lasts as long as the test, or fails the test.
func Redis(t testing.TB, c RedisConfig) *Server {
	t.Helper()
	s, err := StartRedis(c)
	return forTest(t, s, err)
}

// NATS starts a nats-server that lasts as long as the test, or fails the test.
func NATS(t testing.TB, c NATSConfig) *Server {
	t.Helper()
	s, err := StartNATS(c)
	return forTest(t, s, err)
}

func forTest(t testing.TB, s *Server, err error) *Server {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return s
}

// useFreePort gives the server a loopback address that is free just now.
func (s *Server) useFreePort(scheme string) (string, error) {
	l, err := net.Listen("tcp", loopback+":0")
	if err != nil {
		return "", fmt.Errorf("find a free port: %w", err)
	}
	defer l.Close()
	s.network, s.addr = "tcp", l.Addr().String()
	s.url = scheme + "://" + s.addr
	_, port, err := net.SplitHostPort(s.addr)
	return port, err
}
