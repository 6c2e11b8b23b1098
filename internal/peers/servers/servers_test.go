package servers_test

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/peers/servers"
)

// ask sends one line and returns the first line that the server says.
func ask(t *testing.T, s *servers.Server, request string) string {
	t.Helper()
	conn, err := net.Dial(s.Network(), s.Addr())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(30 * time.Second)); err != nil {
		t.Fatal(err)
	}
	fmt.Fprintf(conn, "%s\r\n", request)
	line, err := bufio.NewReader(conn).ReadString('\n')
	if err != nil {
		t.Fatal(err)
	}
	return strings.TrimSpace(line)
}

func TestRedisKeepsAddressAndDataAcrossRestarts(t *testing.T) {
	for _, tcp := range []bool{false, true} {
		s := servers.Redis(t, servers.RedisConfig{TCP: tcp, Args: []string{"--appendonly", "yes"}})
		ask(t, s, "INCR n")
		before := s.PID()
		if err := s.Restart(); err != nil {
			t.Fatal(err)
		}
		if got := ask(t, s, "INCR n"); got != ":2" || s.PID() == before {
			t.Errorf("%s: reply %q from process %d, want :2 from a new one", s.URL(), got, s.PID())
		}
	}
}

func TestNATSTakesItsConfiguration(t *testing.T) {
	s := servers.NATS(t, servers.NATSConfig{JetStream: true, Config: "max_payload: 2097152"})
	s.Kill()
	if err := s.Start(); err != nil {
		t.Fatal(err)
	}
	info := ask(t, s, "PING")
	if !strings.Contains(info, `"jetstream":true`) || !strings.Contains(info, `"max_payload":2097152`) {
		t.Errorf("greeting %s lacks the configuration", info)
	}
}

func TestCloseLeavesNothing(t *testing.T) {
	s := servers.Redis(t, servers.RedisConfig{})
	pid := s.PID()
	if err := s.Close(); err != nil {
		t.Fatal(err)
	}
	if err := syscall.Kill(pid, 0); !errors.Is(err, syscall.ESRCH) {
		t.Errorf("probe of the process: %v, want ESRCH", err)
	}
	if _, err := os.Stat(s.Addr()); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("stat of the socket: %v, want it gone", err)
	}
}

func TestFailuresNameTheCause(t *testing.T) {
	_, err := servers.StartRedis(servers.RedisConfig{Args: []string{"--no-such-option", "1"}})
	if err == nil || !strings.Contains(err.Error(), "no-such-option") {
		t.Errorf("bad option: %v", err)
	}
	t.Setenv("PATH", t.TempDir())
	if _, err := servers.StartNATS(servers.NATSConfig{}); !errors.Is(err, servers.ErrNotInstalled) {
		t.Errorf("missing program: %v", err)
	}
}
