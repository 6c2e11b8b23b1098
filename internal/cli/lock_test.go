package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
)

// pids reads a line of process ids that a command has printed.
func (p *process) pids() (pids []int) {
	p.t.Helper()
	line, err := p.stdout.ReadString('\n')
	if err != nil {
		p.t.Fatalf("%v: %v", p.cmd.Args, err)
	}
	for field := range strings.FieldsSeq(line) {
		pids = append(pids, 0)
		dbtest.Must(fmt.Sscan(field, &pids[len(pids)-1]))
	}
	return pids
}

func isGone(pid int) bool { return errors.Is(syscall.Kill(pid, 0), syscall.ESRCH) }

// processTreeScript is a script that prints the ids of its guard, of itself, and of descendants
// that ignore SIGTERM: a child, one in another process group, and on Linux an orphan.
func processTreeScript() []string {
	script := `trap "" TERM; sleep 60 & a=$!; set -m; sleep 60 & b=$!; `
	if runtime.GOOS == "linux" {
		script += `c=$(sleep 60 >/dev/null 2>&1 & echo $!); `
	}
	return []string{"--", "bash", "-c", script + `trap - TERM; echo $PPID $$ $a $b $c; wait 2>/dev/null`}
}

func TestNothingRunsOnceTheLockIsFree(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(p *process, guard int, resize func()){
		"rlite is killed": func(p *process, _ int, _ func()) { p.signal(syscall.SIGKILL) },
		"the guard is killed": func(p *process, guard int, _ func()) {
			dbtest.OK(syscall.Kill(guard, syscall.SIGKILL))
			p.exits(1, "guard process died")
		},
		"rlite is terminated": func(p *process, _ int, _ func()) {
			p.signal(syscall.SIGTERM)
			p.diesBy(syscall.SIGTERM)
		},
		"the slot is removed": func(p *process, _ int, resize func()) {
			resize()
			p.exits(1, "lock was lost: its slot was removed")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir, ctx := t.TempDir(), dbtest.Context(t)
			s := openIn(t, dir).Semaphore("s")
			dbtest.OK(s.Create(ctx, 1))
			p := startProcess(t, dir, append([]string{"semaphore", "run", "s", "--grace", "100ms"}, processTreeScript()...)...)
			pids := p.pids()
			survivors := make(chan []int, 1)
			go func() {
				var alive []int
				_, err := s.Acquire(ctx)
				for _, pid := range pids[1:] {
					if err != nil || !isGone(pid) {
						alive = append(alive, pid)
					}
				}
				survivors <- alive
			}()
			end(p, pids[0], func() { dbtest.OK(errors.Join(s.Resize(ctx, 0), s.Resize(ctx, 1))) })
			if alive := <-survivors; alive != nil {
				t.Errorf("of %v, %v run without the lock", pids[1:], alive)
			}
		})
	}
}

func TestSurvivorOfRliteAndItsGuardKeepsTheLock(t *testing.T) {
	t.Parallel()
	dir, ctx := t.TempDir(), dbtest.Context(t)
	db := openIn(t, dir)
	p := startProcess(t, dir, "lock", "run", "m", "--", "sh", "-c", `exec 3<&0; cat <&3 & echo $PPID; wait`)
	guard := p.pids()[0]
	p.signal(syscall.SIGSTOP) // so that neither acts on the other's death
	for status := syscall.WaitStatus(0); !status.Stopped(); {
		if _, err := syscall.Wait4(p.cmd.Process.Pid, &status, syscall.WUNTRACED, nil); !errors.Is(err, syscall.EINTR) {
			dbtest.OK(err)
		}
	}
	dbtest.OK(syscall.Kill(guard, syscall.SIGKILL))
	p.signal(syscall.SIGKILL)
	short, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
	defer cancel()
	if _, err := db.Mutex("m").Acquire(short); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("while cat runs, Acquire returns %v", err)
	}
	p.stdin.Close()
	dbtest.Must(db.Mutex("m").Acquire(ctx))
}

func TestRunPassesSignalsOn(t *testing.T) {
	t.Parallel()
	p := startProcess(t, t.TempDir(), "lock", "run", "m", "--", "sh", "-c",
		`for s in INT QUIT USR1 USR2; do trap "echo $s" $s; done; trap "exit 9" TERM; echo ready; while :; do sleep 0.02; done`)
	p.expect(p.stdout, "ready")
	for name, sig := range map[string]syscall.Signal{"INT": syscall.SIGINT, "QUIT": syscall.SIGQUIT, "USR1": syscall.SIGUSR1, "USR2": syscall.SIGUSR2} {
		p.signal(sig)
		p.expect(p.stdout, name)
	}
	p.signal(syscall.SIGTERM)
	p.exits(9, "")
}

func TestRunLeavesADaemonAloneAndFreesTheLock(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	db := openIn(t, dir)
	p := startProcess(t, dir, "lock", "run", "m", "--", "sh", "-c", `exec 3<&0; cat <&3 &`)
	if state := dbtest.Must(p.cmd.Process.Wait()); !state.Success() {
		t.Fatal(state)
	}
	dbtest.Must(db.Mutex("m").TryAcquire(t.Context()))
	p.write("still here\n")
	p.expect(p.stdout, "still here")
	p.stdin.Close()
	dbtest.Must(io.ReadAll(p.stdout))
}

func TestSignalEndsTheWaitForALock(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	m := openIn(t, dir).Mutex("m")
	dbtest.Must(m.Acquire(t.Context()))
	p := startProcess(t, dir, "lock", "run", "m", "--", "true")
	if !eventually(func() bool { return len(dbtest.Must(m.Info(t.Context())).Waiters) == 1 }) {
		t.Fatal("it never waits")
	}
	p.signal(syscall.SIGTERM)
	p.diesBy(syscall.SIGTERM)
}
