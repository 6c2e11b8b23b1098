package cli

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// filledQueue makes the queue "q" in dir with 2 MiB of items, more than a pipe holds.
func filledQueue(t *testing.T, dir string, itemSize int) (*queue.Queue, [][]byte) {
	q, items := openIn(t, dir).Queue("q"), make([][]byte, 2<<20/itemSize)
	for i := range items {
		items[i] = fmt.Appendf(nil, "%0*d", itemSize, i)
	}
	dbtest.OK(q.Create(t.Context(), 0))
	dbtest.Must(q.PutBatch(t.Context(), items))
	return q, items
}

func TestStoppedGetLosesNoItem(t *testing.T) {
	for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		for _, size := range []int{100, 100_000} {
			t.Run(fmt.Sprint(sig, size), func(t *testing.T) {
				t.Parallel()
				dir := t.TempDir()
				q, items := filledQueue(t, dir, size)
				p := startProcess(t, dir, "queue", "get", "q")
				dbtest.Must(p.stdout.Peek(1))
				p.signal(sig)
				dbtest.Must(io.ReadAll(p.stderr)) // until it has gone
				out := dbtest.Must(io.ReadAll(p.stdout))
				_ = p.cmd.Wait()
				written, consumed := bytes.Count(out, []byte("\n")), len(items)-dbtest.Must(q.Len(t.Context()))
				if consumed > written || consumed < written && sig != syscall.SIGKILL || !bytes.HasPrefix(bytes.Join(items, []byte("\n")), out) {
					t.Fatalf("wrote %d items and consumed %d", written, consumed)
				}
				if next := dbtest.Must(q.Get(dbtest.Context(t))); !bytes.Equal(next, items[consumed]) {
					t.Errorf("the next item is not number %d", consumed)
				}
			})
		}
	}
}

func TestGetWithAStalledReaderHoldsNothing(t *testing.T) {
	dir := t.TempDir()
	q, items := filledQueue(t, dir, 1000)
	dbtest.OK(q.Close(t.Context()))
	p := startProcess(t, dir, "queue", "get", "q")
	dbtest.Must(p.stdout.Peek(1))
	ours := 0
	for _, err := range q.Items(dbtest.Context(t)) { // would wait for an item that is held
		dbtest.OK(err)
		ours++
	}
	if theirs := bytes.Count(dbtest.Must(io.ReadAll(p.stdout)), []byte("\n")); ours+theirs != len(items) {
		t.Errorf("got %d and %d of %d items", ours, theirs, len(items))
	}
	p.exits(exit.StatusDone, "")
}

func TestItemsThatCannotBePrintedStay(t *testing.T) {
	dir := t.TempDir()
	db := openIn(t, dir)
	dbtest.OK(db.Queue("q").Create(t.Context(), 0))
	dbtest.OK(db.Queue("q").Put(t.Context(), []byte("item")))
	dbtest.Must(db.PriorityQueue("q").Update(t.Context(), 1, 1))
	reader, broken, err := os.Pipe()
	dbtest.OK(err)
	dbtest.OK(reader.Close())
	defer broken.Close()
	readOnly := dbtest.Must(os.Open(os.DevNull))
	defer readOnly.Close()
	for stdout, status := range map[*os.File]int{broken: exit.StatusDone, readOnly: exit.StatusFailed} {
		for _, args := range [][]string{{"queue", "get", "q"}, {"priority", "next", "q"}} {
			cmd := exec.CommandContext(dbtest.Context(t), "rlite", append(args, "--db", db.Path())...)
			cmd.Stdout, cmd.Env = stdout, append(os.Environ(), "GORACE="+quickExit)
			if err := cmd.Run(); cmd.ProcessState.ExitCode() != status {
				t.Errorf("%v: %v, want status %d", args, err, status)
			}
		}
	}
	if a, b := dbtest.Must(db.Queue("q").Len(t.Context())), dbtest.Must(db.PriorityQueue("q").Len(t.Context())); a != 1 || b != 1 {
		t.Errorf("the queues have %d and %d items, want 1 each", a, b)
	}
}

func TestPutDoesNotGoOnInANewQueue(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	q := openIn(t, dir).Queue("q")
	dbtest.OK(q.Create(ctx, 0))
	p := startProcess(t, dir, "queue", "put", "q")
	p.write("first\n")
	testproc.Eventually(t, "the line is put", func() bool { return dbtest.Must(q.Len(ctx)) == 1 })
	dbtest.OK(q.Delete(ctx))
	dbtest.OK(q.Create(ctx, 0))
	p.write("second\n")
	p.exits(exit.StatusFailed, "it was deleted; stopped after putting 1 item")
}

func TestStoppedRunLosesNoItem(t *testing.T) {
	for name, c := range map[string]struct {
		signal syscall.Signal
		flag   string
		finish bool // the command is allowed to succeed after the signal
		left   int
	}{
		"drained":   {syscall.SIGTERM, "--grace=1m", true, 1},
		"cut short": {syscall.SIGTERM, "--drain-timeout=1ms", false, 2},
		"killed":    {syscall.SIGKILL, "--grace=1m", false, 2},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir, ctx := t.TempDir(), dbtest.Context(t)
			q := openIn(t, dir).Queue("q")
			dbtest.OK(q.Create(ctx, 0))
			dbtest.Must(q.PutBatch(ctx, [][]byte{[]byte("first\n"), []byte("second\n")}))
			gate := filepath.Join(dir, "gate")
			dbtest.OK(syscall.Mkfifo(gate, 0o600))
			open := dbtest.Must(os.OpenFile(gate, os.O_RDWR, 0))
			defer open.Close()
			p := startProcess(t, dir, "queue", "run", "q", c.flag, "--", "sh", "-c", "exec 3<gate; cat; read line <&3")
			p.expect(p.stdout, "first")
			p.signal(c.signal)
			if c.finish {
				p.expect(p.stderr, "rlite: stopping")
				dbtest.Must(open.WriteString("go on\n"))
			}
			if state := dbtest.Must(p.cmd.Process.Wait()); state.Success() {
				t.Error("it reports success, with items left")
			}
			if left := dbtest.Must(q.GetBatch(ctx, 2)); len(left) != c.left {
				t.Errorf("left %q, want %d items", left, c.left)
			}
		})
	}
}
