package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/rlitego/rlite-go/internal/cli/database"
	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/rlite"
)

// A process is a running rlite command with a pipe on each standard stream.
type process struct {
	t              *testing.T
	cmd            *exec.Cmd
	stdin          io.WriteCloser
	stdoutPipe     io.Closer
	stdout, stderr *bufio.Reader
}

// startProcess runs rlite in dir. It is killed if it outlasts the test.
func startProcess(t *testing.T, dir string, args ...string) *process {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), testTimeout)
	cmd := exec.CommandContext(ctx, "rlite", args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "RLITE_DB=", "GORACE="+quickExit, "TMPDIR="+dir)
	stdin, inErr := cmd.StdinPipe()
	stdout, outErr := cmd.StdoutPipe()
	stderr, errErr := cmd.StderrPipe()
	if err := errors.Join(inErr, outErr, errErr, cmd.Start()); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		cancel()
		_ = cmd.Wait()
	})
	return &process{t, cmd, stdin, stdout, bufio.NewReader(stdout), bufio.NewReader(stderr)}
}

// startSubscriber runs "rlite subscribe" and returns once it is live.
func startSubscriber(t *testing.T, dir string, args ...string) *process {
	t.Helper()
	p := startProcess(t, dir, append([]string{"subscribe"}, args...)...)
	p.expect(p.stderr, "subscribed")
	return p
}

// expect reads a line, which must start with prefix.
func (p *process) expect(stream *bufio.Reader, prefix string) {
	p.t.Helper()
	if line, err := stream.ReadString('\n'); err != nil || !strings.HasPrefix(line, prefix) {
		p.t.Fatalf("%v: read %.100q, %v; want %.100q", p.cmd.Args, line, err, prefix)
	}
}

func (p *process) write(text string) {
	p.t.Helper()
	if _, err := io.WriteString(p.stdin, text); err != nil {
		p.t.Fatal(err)
	}
}

func (p *process) signal(sig syscall.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(sig); err != nil {
		p.t.Fatal(err)
	}
}

// exits waits for the process, and checks its status and that the rest of its
// standard error contains wantStderr, or is empty if wantStderr is.
func (p *process) exits(status int, wantStderr string) {
	p.t.Helper()
	stderr, _ := io.ReadAll(p.stderr)
	_ = p.cmd.Wait()
	if p.cmd.ProcessState.ExitCode() != status || !strings.Contains(string(stderr), wantStderr) || wantStderr == "" && len(stderr) > 0 {
		p.t.Fatalf("%v: %v, saying %q; want status %d and %q", p.cmd.Args, p.cmd.ProcessState, stderr, status, wantStderr)
	}
}

// diesBy waits for the process, and checks that sig has killed it. It returns the rest of its
// standard error.
func (p *process) diesBy(sig syscall.Signal) string {
	p.t.Helper()
	stderr, _ := io.ReadAll(p.stderr)
	_ = p.cmd.Wait()
	if status := p.cmd.ProcessState.Sys().(syscall.WaitStatus); !status.Signaled() || status.Signal() != sig {
		p.t.Fatalf("%v: %v, saying %q; want death by %v", p.cmd.Args, p.cmd.ProcessState, stderr, sig)
	}
	return string(stderr)
}

// openIn opens the database that commands in dir use, and checks it when the
// test ends.
func openIn(t *testing.T, dir string) *rlite.DB {
	t.Helper()
	db, err := rlite.Open(filepath.Join(dir, database.DefaultPath))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := errors.Join(db.Check(context.Background(), nil), db.Close()); err != nil {
			t.Error(err)
		}
	})
	return db
}

func publishTo(t *testing.T, db *rlite.DB, channel, payload string) {
	t.Helper()
	if _, err := db.Publish(t.Context(), channel, []byte(payload)); err != nil {
		t.Fatal(err)
	}
}

func wantNoSubscriberFiles(t *testing.T, dir string) {
	t.Helper()
	if left, _ := filepath.Glob(filepath.Join(dir, ".rlite.db.*")); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestLinesFlowOneAtATime(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	sub := startSubscriber(t, dir, "news", "--count", "3")
	pub := startProcess(t, dir, "publish", "news")
	for _, step := range [][2]string{{"a\n", "a\n"}, {"b\r\nhal", "b\n"}, {"f\n", "half\n"}} {
		pub.write(step[0])
		sub.expect(sub.stdout, step[1])
	}
	sub.exits(0, "")
	pub.stdin.Close()
	pub.expect(pub.stdout, "3\n")
	pub.exits(0, "")
}

func TestManyLinesArriveInOrder(t *testing.T) {
	t.Parallel()
	const n = 30_000
	dir := t.TempDir()
	openIn(t, dir)
	sub := startSubscriber(t, dir, "news", "--count", fmt.Sprint(n+1))
	pub := startProcess(t, dir, "publish", "news")
	var text strings.Builder
	for i := range n {
		fmt.Fprintln(&text, i)
	}
	text.WriteString(strings.Repeat("long", 1<<18) + "\n")
	pub.write(text.String())
	pub.stdin.Close()
	for line := range strings.Lines(text.String()) {
		sub.expect(sub.stdout, line)
	}
	pub.expect(pub.stdout, fmt.Sprintln(n+1))
	pub.exits(0, "")
	sub.exits(0, "")
}

func TestSignalsEndASubscriberCleanly(t *testing.T) {
	t.Parallel()
	for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		dir := t.TempDir()
		db := openIn(t, dir)
		sub := startSubscriber(t, dir, "news", "sport")
		sub.signal(syscall.SIGPIPE) // says nothing about standard output
		publishTo(t, db, "news", "first")
		sub.expect(sub.stdout, "first\n")
		publishTo(t, db, "sport", "last")
		sub.signal(sig)
		sub.expect(sub.stdout, "last\n")
		sub.exits(0, "")
		wantNoSubscriberFiles(t, dir)
	}
}

func TestSignalEndsASubscriberStuckOnItsOutput(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	sub := startSubscriber(t, dir, "news")
	publishTo(t, openIn(t, dir), "news", strings.Repeat("x", 2<<20))
	if _, err := sub.stdout.ReadByte(); err != nil {
		t.Fatal(err)
	}
	sub.signal(syscall.SIGTERM)
	sub.diesBy(syscall.SIGTERM)
	wantNoSubscriberFiles(t, dir)
}

func TestClosedOutputEndsASubscriberCleanly(t *testing.T) {
	t.Parallel()
	for _, busy := range []bool{false, true} {
		dir := t.TempDir()
		sub := startSubscriber(t, dir, "news")
		if busy {
			publishTo(t, openIn(t, dir), "news", strings.Repeat("x", 2<<20))
			if _, err := sub.stdout.ReadByte(); err != nil {
				t.Fatal(err)
			}
		}
		sub.stdoutPipe.Close()
		sub.exits(0, "")
		wantNoSubscriberFiles(t, dir)
	}
}

func TestSignalEndsAPublisherThatWaitsForInput(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	sub := startSubscriber(t, dir, "news")
	pub := startProcess(t, dir, "publish", "news")
	pub.write("one\nunfinish")
	sub.expect(sub.stdout, "one\n")
	pub.signal(syscall.SIGINT)
	pub.expect(pub.stdout, "1\n")
	pub.diesBy(syscall.SIGINT)
}

func TestEndlessLineIsRefusedWithoutWaitingForItsEnd(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"--verbatim", "--whole", "--whole=false"} {
		pub := startProcess(t, t.TempDir(), "publish", "news", "--max-message-size", "1K", mode)
		pub.write(strings.Repeat("x", 2000))
		pub.exits(exit.StatusFailed, "is over 1 KiB")
	}
}

// overflow fills the inbox of a subscriber that is stuck on its output, and
// then lets it go on.
func overflow(t *testing.T, policy string) *process {
	t.Helper()
	dir := t.TempDir()
	db := openIn(t, dir)
	sub := startSubscriber(t, dir, "news", "--inbox-limit", "3M", "--overflow", policy)
	publishTo(t, db, "news", strings.Repeat("x", 2<<20))
	if _, err := sub.stdout.ReadByte(); err != nil {
		t.Fatal(err)
	}
	publishTo(t, db, "news", strings.Repeat("a", 2<<20))
	publishTo(t, db, "news", strings.Repeat("b", 2<<20))
	sub.expect(sub.stdout, "xxx")
	return sub
}

func TestOverflowCutsOff(t *testing.T) {
	t.Parallel()
	sub := overflow(t, "cut-off")
	sub.expect(sub.stdout, "aaa")
	sub.exits(exit.StatusFailed, "--inbox-limit")
}

func TestOverflowDropsOldestAndSaysSo(t *testing.T) {
	t.Parallel()
	sub := overflow(t, "drop-oldest")
	sub.expect(sub.stdout, "bbb")
	sub.signal(syscall.SIGINT)
	sub.exits(0, "dropped")
}

func TestGCRemovesAKilledSubscriber(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	openIn(t, dir)
	sub := startSubscriber(t, dir, "news")
	sub.signal(syscall.SIGKILL)
	sub.exits(-1, "")
	gc := startProcess(t, dir, "gc")
	gc.expect(gc.stdout, "removed 1")
	gc.exits(0, "")
	wantNoSubscriberFiles(t, dir)
}
