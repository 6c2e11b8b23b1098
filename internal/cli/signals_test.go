package cli

import (
	"bufio"
	"errors"
	"io"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func TestSignalBeforeTheCountIsAFailure(t *testing.T) {
	for _, line := range []string{
		"subscribe c --count 1", "psubscribe c* --count 1", "subscribe --durable d c --count 1",
		"top --count 2 --interval 1h", "log read l --follow --count 2",
	} {
		t.Run(line, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			db := openIn(t, dir)
			dbtest.OK(db.Log("l").Create(t.Context(), pubsub.LogConfig{Channels: []string{"c"}}))
			publishTo(t, db, "c", "first")
			for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
				p := startProcess(t, dir, strings.Fields(line)...)
				if strings.Contains(line, "subscribe") {
					p.expect(p.stderr, "subscribed")
				} else {
					p.expect(p.stdout, "")
				}
				p.signal(sig)
				p.diesBy(sig)
			}
		})
	}
}

func TestLockRunKeepsTheStatusOfACommandThatSurvivesTheSignal(t *testing.T) {
	t.Parallel()
	p := startProcess(t, t.TempDir(), "lock", "run", "m", "--", "sh", "-c", "trap 'exit 7' TERM; echo ready; while :; do sleep 0.01; done")
	p.expect(p.stdout, "ready")
	p.signal(syscall.SIGTERM)
	p.exits(7, "")
}

// startInGroup starts rlite in a process group, or in a new one if group is 0.
func startInGroup(t *testing.T, dir string, group int, stdin io.Reader, line string) *exec.Cmd {
	cmd := commandBeside(t, filepath.Join(dir, "rlite.db"), line)
	cmd.Stdin, cmd.SysProcAttr = stdin, &syscall.SysProcAttr{Setpgid: true, Pgid: group}
	dbtest.OK(cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	return cmd
}

func TestInterruptedPipelineDoesNotCloseTheQueue(t *testing.T) {
	t.Parallel()
	dir, ctx := t.TempDir(), dbtest.Context(t)
	q := openIn(t, dir).Queue("q")
	dbtest.OK(q.Create(ctx, 0))
	for range 10 {
		producer := exec.CommandContext(ctx, "sh", "-c", "echo item; exec sleep 60")
		producer.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
		items := dbtest.Must(producer.StdoutPipe())
		dbtest.OK(producer.Start())
		put := startInGroup(t, dir, producer.Process.Pid, items, "queue put q --close")
		dbtest.Must(q.Get(ctx))
		dbtest.OK(syscall.Kill(-producer.Process.Pid, syscall.SIGINT))
		_ = producer.Wait()
		if err := put.Wait(); err == nil || dbtest.Must(q.Info(ctx)).Closed {
			t.Fatalf("put took the producer's death for the end of the input, and ended with %v", err)
		}
	}
}

// endlessLines is the input of a busy publisher.
type endlessLines struct{}

func (endlessLines) Read(p []byte) (int, error) {
	return copy(p, strings.Repeat("message\n", len(p)/8)), nil
}

func TestStoppedCommandHoldsNoLock(t *testing.T) {
	t.Parallel()
	dir, ctx := t.TempDir(), dbtest.Context(t)
	db := dbtest.Open(t, filepath.Join(dir, "rlite.db"), rlite.WithJournalSize(256<<10))
	d := db.Durable("d")
	dbtest.OK(d.Create(ctx, pubsub.WithChannels("c"), pubsub.WithMaxBytes(1<<20)))
	pid := startInGroup(t, dir, 0, bufio.NewReader(endlessLines{}), "publish c").Process.Pid
	published := func() uint64 { return dbtest.Must(db.Info(ctx)).PubSub.Published }
	for i := range 12 {
		before := published()
		if !eventually(func() bool { return published() > before }) {
			t.Fatal("the publisher does not go on")
		}
		dbtest.OK(syscall.Kill(pid, []syscall.Signal{syscall.SIGTSTP, syscall.SIGTSTP, syscall.SIGTTIN, syscall.SIGTTOU}[i%4]))
		var status syscall.WaitStatus
		if !eventually(func() bool {
			changed, _ := syscall.Wait4(pid, &status, syscall.WUNTRACED|syscall.WNOHANG, nil)
			return changed == pid
		}) || status.Exited() || status.Signaled() {
			t.Fatalf("the publisher did not stop: %v", status)
		}
		// These need the write lock, the checkpoint lock and the lock for opening.
		other, err := rlite.Open(db.Path())
		dbtest.OK(err)
		dbtest.OK(errors.Join(other.Checkpoint(ctx), other.Close()))
		dbtest.OK(syscall.Kill(pid, syscall.SIGCONT))
	}
}
