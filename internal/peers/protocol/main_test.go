package protocol

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/peers/child"
	"github.com/rlitego/rlite-go/rlite"
)

const waitLimit = time.Minute

// binary is the rlite command, built for this run.
var binary string

func TestMain(m *testing.M) {
	status, err := buildAndRun(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(status)
}

func buildAndRun(m *testing.M) (int, error) {
	dir, err := os.MkdirTemp("", "protocol")
	if err != nil {
		return 1, err
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "rlite")
	if out, err := exec.Command("go", "build", "-C", "../../..", "-o", binary, "./cmd/rlite").CombinedOutput(); err != nil {
		return 1, fmt.Errorf("build rlite: %w\n%s", err, out)
	}
	return m.Run(), nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func testContext(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), waitLimit)
	t.Cleanup(cancel)
	return ctx
}

func tempDB(t *testing.T) string { return filepath.Join(t.TempDir(), "events.db") }

func open(t *testing.T, path string) *rlite.DB {
	db, err := rlite.Open(path)
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	return db
}

// A served is a running rlite serve.
type served struct {
	*child.Process
	addr, port string
	pid        int
}

// serve starts rlite serve on a free loopback port until the test ends.
func serve(t *testing.T, path, password string) served {
	cmd := exec.Command(binary, "--db", path, "serve", "--listen", "127.0.0.1:0")
	cmd.Env = append(os.Environ(), "RLITE_PASSWORD="+password)
	process, log := start(t, cmd)
	line, err := log.ReadString('\n')
	port, ok := strings.CutPrefix(strings.TrimSpace(line), "listening on 127.0.0.1:")
	if !ok {
		t.Fatalf("rlite serve printed %q: %v", line, err)
	}
	return served{process, "127.0.0.1:" + port, port, cmd.Process.Pid}
}

// start runs cmd until the test ends, and returns what it prints.
func start(t *testing.T, cmd *exec.Cmd) (*child.Process, *bufio.Reader) {
	r, w, err := os.Pipe()
	must(t, err)
	defer w.Close()
	cmd.Stdout, cmd.Stderr = w, w
	process, err := child.Start(cmd)
	must(t, err)
	t.Cleanup(func() {
		process.Stop(syscall.SIGTERM, waitLimit)
		_ = r.Close()
	})
	must(t, r.SetReadDeadline(time.Now().Add(waitLimit)))
	return process, bufio.NewReader(r)
}
