package cli

import (
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// serveScript serves the endpoint "e" with a shell script.
func serveScript(t *testing.T, dir, script string) *process {
	p := startProcess(t, dir, "rpc", "serve", "e", "--grace", "100ms", "--", "sh", "-c", script)
	p.expect(p.stderr, "serving e")
	return p
}

func TestCallersDeathStopsTheCommandAndItsChildren(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	fifo := filepath.Join(dir, "fifo")
	dbtest.OK(syscall.Mkfifo(fifo, 0o600))
	serveScript(t, dir, `trap "" TERM; sleep 600 >fifo & wait`)
	caller := startProcess(t, dir, "rpc", "call", "e", "")
	child := dbtest.Must(os.Open(fifo))
	defer child.Close()
	caller.signal(syscall.SIGKILL)
	dbtest.Must(io.ReadAll(child)) // it ends with the child
}

func TestServeDrainsAtASignal(t *testing.T) {
	t.Parallel()
	dir, ctx := t.TempDir(), dbtest.Context(t)
	server := serveScript(t, dir, `echo started >&2; until [ -e go ]; do sleep 0.01; done; cat`)
	call := dbtest.Must(openIn(t, dir).Endpoint("e").Send(ctx, rpc.Message{Payload: []byte("hello")}))
	server.expect(server.stderr, "started")
	server.signal(syscall.SIGTERM)
	dbtest.OK(os.WriteFile(filepath.Join(dir, "go"), nil, 0o600))
	if got, err := call.Wait(ctx); err != nil || string(got.Payload) != "hello" {
		t.Errorf("got %q, %v", got.Payload, err)
	}
	server.exits(0, "")
}

func TestOnlySIGINTCutsAStopShort(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	// A background job ignores SIGINT, and the server would inherit that.
	caught := make(chan os.Signal, 1)
	signal.Notify(caught, syscall.SIGINT)
	server := serveScript(t, dir, `echo started >&2; while kill -0 $PPID; do sleep 0.01; done`)
	signal.Stop(caught)
	dbtest.Must(openIn(t, dir).Endpoint("e").Send(t.Context(), rpc.Message{}))
	server.expect(server.stderr, "started")
	for range 20 { // spread out, so that they do not merge into one
		server.signal(syscall.SIGTERM)
		time.Sleep(2 * time.Millisecond)
	}
	ended := make(chan *os.ProcessState, 1)
	go func() { ended <- dbtest.Must(server.cmd.Process.Wait()) }()
	eventually(func() bool { return server.cmd.Process.Signal(syscall.SIGINT) != nil })
	if state := <-ended; state.Sys().(syscall.WaitStatus).Signal() != syscall.SIGINT {
		t.Errorf("it ended with %v", state)
	}
}

func TestInterruptedCallSaysWhetherItRan(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	caller := startProcess(t, dir, "rpc", "call", "e", "")
	dbtest.Must(openIn(t, dir).Endpoint("e").Collect(dbtest.Context(t)))
	caller.signal(syscall.SIGINT)
	if said := caller.diesBy(syscall.SIGINT); !strings.Contains(said, "interrupted (the request may have run)") {
		t.Errorf("the caller said %q", said)
	}
}
