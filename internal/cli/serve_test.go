package cli

import (
	"bufio"
	"crypto/tls"
	"errors"
	"io"
	"io/fs"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/cli/database"
	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/testkit/servertest"
)

// startServer runs "rlite serve" on a free loopback port, which it returns.
func startServer(t *testing.T, dir string, args ...string) (*process, string) {
	t.Helper()
	p := startProcess(t, dir, append([]string{"serve", "--listen", "127.0.0.1:0"}, args...)...)
	line, err := p.stderr.ReadString('\n')
	if !strings.HasPrefix(line, "listening on ") {
		t.Fatalf("serve printed %q, %v", line, err)
	}
	return p, strings.Fields(line)[2]
}

// A socketClient sends lines to a server and checks what comes back.
type socketClient struct {
	t    *testing.T
	conn net.Conn
	in   *bufio.Reader
}

// dialServer connects, with TLS unless config is nil.
func dialServer(t *testing.T, network, address string, config *tls.Config) *socketClient {
	t.Helper()
	conn, err := net.Dial(network, address)
	if err != nil {
		t.Fatal(err)
	}
	if config != nil {
		conn = tls.Client(conn, config)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(testTimeout))
	return &socketClient{t, conn, bufio.NewReader(conn)}
}

// exchange sends a line, and wants the lines of a reply, given separated by "|".
func (c *socketClient) exchange(line, want string) {
	c.t.Helper()
	if _, err := io.WriteString(c.conn, line+"\r\n"); err != nil {
		c.t.Fatal(err)
	}
	c.expect(want)
}

func (c *socketClient) expect(want string) {
	c.t.Helper()
	for line := range strings.SplitSeq(want, "|") {
		if got, err := c.in.ReadString('\n'); got != line+"\r\n" {
			c.t.Fatalf("got %q, %v; want %q of %q", got, err, line, want)
		}
	}
}

func (c *socketClient) expectEOF() {
	c.t.Helper()
	if rest, err := io.ReadAll(c.in); len(rest) > 0 || err != nil {
		c.t.Fatalf("got %q, %v; want the end", rest, err)
	}
}

const subscribedToNews = "*3|$9|subscribe|$4|news|:1"

func TestServeSharesTheFileAndStopsCleanly(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	server, address := startServer(t, dir)
	embedded := startSubscriber(t, dir, "news", "--count", "2")
	sub := dialServer(t, "tcp", address, nil)
	sub.exchange("SUBSCRIBE news", subscribedToNews)

	dialServer(t, "tcp", address, nil).exchange("PUBLISH news socket", ":2")
	publishTo(t, openIn(t, dir), "news", "file")
	server.signal(syscall.SIGTERM)
	sub.expect("*3|$7|message|$4|news|$6|socket|*3|$7|message|$4|news|$4|file")
	sub.expectEOF()
	server.exits(0, "")
	embedded.expect(embedded.stdout, "socket\n")
	embedded.expect(embedded.stdout, "file\n")
	embedded.exits(0, "")
	wantNoSubscriberFiles(t, dir)
}

func TestKillingServeHarmsOnlyItsClients(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	server, address := startServer(t, dir)
	embedded := startSubscriber(t, dir, "news", "--count", "2")
	dialServer(t, "tcp", address, nil).exchange("SUBSCRIBE news", subscribedToNews)
	dialServer(t, "tcp", address, nil).exchange("PUBLISH news before", ":2")
	server.signal(syscall.SIGKILL)
	server.exits(-1, "")

	if n, err := openIn(t, dir).Publish(t.Context(), "news", []byte("after")); n != 1 || err != nil {
		t.Errorf("Publish = %d, %v", n, err)
	}
	embedded.expect(embedded.stdout, "before\n")
	embedded.expect(embedded.stdout, "after\n")
	embedded.exits(0, "")
	wantNoSubscriberFiles(t, dir)
}

func TestServeWithPasswordTLSAndUnixSocket(t *testing.T) {
	t.Chdir(t.TempDir()) // a socket's path must be short
	t.Setenv(passwordVariable, "the file wins")
	if err := errors.Join(os.WriteFile("password", []byte("\ufeffsecret\r\n"), 0o600), os.WriteFile(database.DefaultPath, nil, 0o600), os.Chmod(database.DefaultPath, 0o660)); err != nil {
		t.Fatal(err)
	}
	cert, key, config := servertest.Certificate(t)
	server, address := startServer(t, ".", "--listen", "unix:s", "--password-file", "password", "--tls-cert", cert, "--tls-key", key)
	server.expect(server.stderr, "listening on unix:s\n")
	if info, err := os.Stat("s"); err != nil || info.Mode().Perm() != 0o660 {
		t.Errorf("the socket: %v, %v", info, err)
	}
	secure, local := dialServer(t, "tcp", address, config), dialServer(t, "unix", "s", nil)
	for _, c := range []*socketClient{secure, local} {
		c.exchange("PING", "-NOAUTH Authentication required.")
		c.exchange("AUTH secret", "+OK")
	}
	secure.exchange("SUBSCRIBE news", subscribedToNews)
	local.exchange("PUBLISH news hi", ":1")
	server.signal(syscall.SIGINT)
	secure.expect("*3|$7|message|$4|news|$2|hi")
	secure.expectEOF()
	server.exits(0, "")
	if _, err := os.Lstat("s"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the socket is left behind: %v", err)
	}
}

func TestServeLimits(t *testing.T) {
	t.Setenv(passwordVariable, "secret")
	server, address := startServer(t, t.TempDir(), "--max-connections", "1", "--max-message-size", "1M")
	first := dialServer(t, "tcp", address, nil)
	first.exchange("AUTH secret", "+OK")
	dialServer(t, "tcp", address, nil).exchange("PING", "-ERR max number of clients reached")
	first.exchange("*3\r\n$7\r\nPUBLISH\r\n$1\r\na\r\n$1048577", "-ERR Protocol error: invalid bulk length")
	first.expectEOF()
	server.signal(syscall.SIGTERM)
	server.exits(0, "invalid bulk length")
}

func TestServeRefusesToStart(t *testing.T) {
	t.Chdir(t.TempDir())
	t.Setenv(passwordVariable, "")
	if err := errors.Join(os.WriteFile("blank", []byte("\n"), 0o600), os.WriteFile("long", make([]byte, 1<<20), 0o600)); err != nil {
		t.Fatal(err)
	}
	_, taken := startServer(t, t.TempDir())
	for _, c := range []struct {
		args       string
		status     int
		wantStderr string
	}{
		{"--listen 0.0.0.0:0", exit.StatusUsage, "needs a password"},
		{"--listen 6379", exit.StatusUsage, "want HOST:PORT or unix:PATH"},
		{"--listen " + taken, exit.StatusFailed, "address already in use"},
		{"--password-file missing", exit.StatusFailed, "no such file"},
		{"--password-file blank", exit.StatusFailed, "not empty"},
		{"--password-file=", exit.StatusUsage, "--password-file is empty"},
		{"--password-file long", exit.StatusFailed, "longer than"},
		{"--tls-cert cert.pem", exit.StatusUsage, "tls-key"},
		{"--tls-cert= --tls-key=", exit.StatusUsage, "--tls-cert is empty"},
		{"--tls-client-ca ca.pem", exit.StatusUsage, "needs --tls-cert"},
		{"--tls-cert blank --tls-key blank", exit.StatusFailed, "load the certificate"},
	} {
		startProcess(t, ".", strings.Fields("serve --listen unix:s "+c.args)...).exits(c.status, c.wantStderr)
		if _, err := os.Lstat("s"); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s left its socket behind: %v", c.args, err)
		}
		if err := os.Remove(database.DefaultPath); err == nil && c.status == exit.StatusUsage {
			t.Errorf("%s created a database", c.args)
		}
	}
}
