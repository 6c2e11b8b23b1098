package command_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/rlitego/rlite-go/internal/wire/command"
	"github.com/rlitego/rlite-go/internal/wire/resp"
	"github.com/rlitego/rlite-go/internal/wire/server"
	"github.com/rlitego/rlite-go/rlite"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// testTimeout bounds every wait. Only a failing test uses it up.
const testTimeout = time.Minute

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, options ...rlite.Option) *rlite.DB {
	db, err := rlite.Open(filepath.Join(t.TempDir(), "events.db"), options...)
	must(t, err)
	t.Cleanup(func() {
		must(t, db.Check(context.Background(), nil))
		must(t, db.Close())
	})
	return db
}

// A fixture is a Service on a loopback port.
type fixture struct {
	*command.Service
	t       *testing.T
	addr    string
	dropped chan error // why each client was disconnected
	stop    func()
}

// newFixture returns a fixture that is reached only by pipe.
func newFixture(t *testing.T, db command.DB, config command.Config) *fixture {
	return &fixture{Service: command.NewService(db, config), t: t, dropped: make(chan error, 100)}
}

func serve(t *testing.T, db command.DB, config command.Config) *fixture {
	ln, err := server.Listen("127.0.0.1:0", server.Policy{})
	must(t, err)
	f := newFixture(t, db, config)
	f.addr = ln.Addr().String()
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		if err := server.Serve(ctx, server.Options{Grace: testTimeout}, server.Endpoint{Listener: ln, Protocol: f}); err != nil {
			t.Error(err)
		}
	})
	f.stop = cancel
	t.Cleanup(running.Wait)
	return f
}

func (f *fixture) ServeConn(ctx context.Context, conn net.Conn) error {
	err := f.Service.ServeConn(ctx, conn)
	if err != nil {
		f.dropped <- err
	}
	return err
}

// expectDropped waits for the server to disconnect a client.
func (f *fixture) expectDropped(reason string) {
	f.t.Helper()
	select {
	case err := <-f.dropped:
		if !strings.Contains(err.Error(), reason) {
			f.t.Fatalf("a client was dropped because %q, want %q", err, reason)
		}
	case <-time.After(testTimeout):
		f.t.Fatalf("no client was dropped because %q", reason)
	}
}

type client struct {
	net.Conn
	t  *testing.T
	in *bufio.Reader
}

func (f *fixture) dial() *client {
	conn, err := net.Dial("tcp", f.addr)
	must(f.t, err)
	return newClient(f.t, conn)
}

// pipe connects with no buffer in between, so each write is one read.
func (f *fixture) pipe() *client {
	conn, served := net.Pipe()
	var running sync.WaitGroup
	running.Go(func() {
		defer served.Close()
		_ = f.ServeConn(f.t.Context(), served)
	})
	f.t.Cleanup(running.Wait)
	return newClient(f.t, conn)
}

func newClient(t *testing.T, conn net.Conn) *client {
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(testTimeout)))
	return &client{conn, t, bufio.NewReader(conn)}
}

func (c *client) send(raw string) {
	c.t.Helper()
	_, err := io.WriteString(c, raw)
	must(c.t, err)
}

// next returns a reply as its words, or "closed".
func (c *client) next() string {
	c.t.Helper()
	v, err := resp.ReadValue(c.in)
	if errors.Is(err, io.EOF) {
		return "closed"
	}
	must(c.t, err)
	return words(v)
}

func words(v resp.Value) string {
	if v.Kind == resp.Int {
		return fmt.Sprint(v.Int)
	}
	text := v.Text
	for _, elem := range v.Elems {
		text += " " + words(elem)
	}
	return strings.TrimPrefix(text, " ")
}

// do sends inline commands, separated by semicolons, in one write.
func (c *client) do(commands string, want ...string) {
	c.t.Helper()
	c.send(strings.ReplaceAll(commands, ";", "\r\n") + "\r\n")
	c.expect(want...)
}

// expect reads replies. One that ends in "..." stands for any with that start.
func (c *client) expect(want ...string) {
	c.t.Helper()
	for _, w := range want {
		start, open := strings.CutSuffix(w, "...")
		if got := c.next(); got != w && (!open || !strings.HasPrefix(got, start)) {
			c.t.Fatalf("got %.300q, want %.300q", got, w)
		}
	}
}

func request(args ...string) string {
	var w resp.Writer
	w.Request(args...)
	return string(w.Buf)
}
