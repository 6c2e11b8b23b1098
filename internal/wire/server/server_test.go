package server

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const testTimeout = 30 * time.Second

// echo returns each line. It hangs up on "quit", and on "flood" writes until it
// is stopped. At a shutdown it says "bye".
type echo struct{}

func (echo) Refusal() string { return "full\n" }

func (echo) Ordered() {}

func (echo) ServeConn(_ context.Context, conn net.Conn) error {
	for in := bufio.NewReader(conn); ; {
		line, err := in.ReadString('\n')
		if errors.Is(err, os.ErrDeadlineExceeded) {
			line = "bye\n"
		}
		_, _ = io.WriteString(conn, line)
		for line == "flood\n" && err == nil {
			_, err = conn.Write(make([]byte, 1<<20))
		}
		if err != nil || line == "quit\n" {
			return nil
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func loopback(t *testing.T) Endpoint {
	ln, err := Listen("127.0.0.1:0", Policy{})
	must(t, err)
	return Endpoint{Listener: ln, Protocol: echo{}}
}

// start serves until stop is called or the test ends.
func start(t *testing.T, opts Options, endpoints ...Endpoint) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := Serve(ctx, opts, endpoints...); err != nil {
			t.Error(err)
		}
	}()
	stop = func() {
		cancel()
		<-done
	}
	t.Cleanup(stop)
	return stop
}

func dial(t *testing.T, e Endpoint) net.Conn {
	conn, err := net.Dial(e.Listener.Addr().Network(), e.Listener.Addr().String())
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(testTimeout)))
	return conn
}

// exchange sends a line and returns the line that comes back, or the error.
func exchange(conn net.Conn, line string) string {
	_, err := io.WriteString(conn, line+"\n")
	if err == nil {
		line, err = bufio.NewReader(conn).ReadString('\n')
	}
	if err != nil {
		return "error: " + err.Error()
	}
	return strings.TrimSuffix(line, "\n")
}

func expect(t *testing.T, conn net.Conn, line, want string) {
	t.Helper()
	if got := exchange(conn, line); got != want {
		t.Fatalf("said %q and got %q, want %q", line, got, want)
	}
}

func TestEndpointsShareTheConnectionLimit(t *testing.T) {
	a, b := loopback(t), loopback(t)
	start(t, Options{MaxConns: 2}, a, b)
	first, second := dial(t, a), dial(t, b)
	expect(t, first, "1", "1")
	expect(t, second, "2", "2")
	expect(t, dial(t, a), "3", "full")
	expect(t, second, "still here", "still here")

	must(t, first.Close())
	for began := time.Now(); exchange(dial(t, b), "4") != "4"; time.Sleep(10 * time.Millisecond) {
		if time.Since(began) > testTimeout {
			t.Fatal("the place of a closed connection was not given to another")
		}
	}
}

func TestShutdownLetsConnectionsFinish(t *testing.T) {
	e := loopback(t)
	stop := start(t, Options{Grace: time.Hour}, e)
	conn := dial(t, e)
	expect(t, conn, "hi", "hi")
	stop()
	if rest, err := io.ReadAll(conn); string(rest) != "bye\n" || err != nil {
		t.Errorf("got %q, %v", rest, err)
	}
	if _, err := e.Listener.Accept(); !errors.Is(err, net.ErrClosed) {
		t.Errorf("the listener is open: %v", err)
	}
}

func TestShutdownAbandonsAClientThatDoesNotRead(t *testing.T) {
	e := loopback(t)
	stop := start(t, Options{Grace: time.Millisecond}, e)
	conn := dial(t, e)
	expect(t, conn, "flood", "flood")
	stop()
	if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("the connection is still open")
	}
}

func TestUnreadInputDoesNotResetTheConnection(t *testing.T) {
	e := loopback(t)
	stop := start(t, Options{}, e)
	conn := dial(t, e)
	expect(t, conn, "quit\n"+strings.Repeat("x", 16<<10), "quit")
	stop()
	if rest, err := io.ReadAll(conn); len(rest) > 0 || err != nil {
		t.Errorf("got %q, %v", rest, err)
	}
}

// exhausted is a listener that is out of descriptors for its first accepts.
type exhausted struct {
	net.Listener
	failures int
}

func (l *exhausted) Accept() (net.Conn, error) {
	if l.failures--; l.failures >= 0 {
		return nil, syscall.EMFILE
	}
	return l.Listener.Accept()
}

func TestAcceptOutlastsALackOfDescriptors(t *testing.T) {
	e := loopback(t)
	e.Listener = &exhausted{e.Listener, 3}
	start(t, Options{}, e)
	expect(t, dial(t, e), "hi", "hi")
}

func TestALostListenerStopsTheServer(t *testing.T) {
	a, b := loopback(t), loopback(t)
	must(t, a.Listener.Close())
	if err := Serve(t.Context(), Options{}, a, b); !errors.Is(err, net.ErrClosed) {
		t.Errorf("Serve = %v", err)
	}
}

func TestConnsWithin(t *testing.T) {
	for descriptors, want := range map[uint64]int{0: 1, 256: 42, 1024: 298, 20000: 6624, 1<<64 - 1: DefaultMaxConns} {
		if got := connsWithin(descriptors); got != want {
			t.Errorf("connsWithin(%d) = %d, want %d", descriptors, got, want)
		}
	}
}
