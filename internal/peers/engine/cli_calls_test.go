package engine

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
)

func TestCallAndLockCommands(t *testing.T) {
	t.Parallel()
	binary := buildCommand(t)
	for name, test := range map[string]func(*fixture, shell){
		"Calls": callCommands, "Locks": lockCommands, "Queues": queueCommands, "CutOff": lockedCommandEndsBeforeItsLease,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newLockFixture(t)
			test(s, shell{t, binary, []string{"RLITE_DB=" + s.url()}})
		})
	}
}

// start runs a command line that ends in a shell script.
func (s shell) start(line, script string) *testproc.Child {
	cmd := s.command(line + " -- sh -c")
	cmd.Args = append(cmd.Args, script)
	return testproc.Launch(s, cmd)
}

func callCommands(_ *fixture, sh shell) {
	dir := sh.TempDir()
	sh.run("rpc call upper hello --pickup-timeout 20ms", 3, "did not run")
	worker := sh.start("rpc serve upper --stream-dir "+dir, "tr a-z A-Z")
	sh.run("rpc call upper hello", 0, "HELLO")
	sh.run("rpc call upper hello --max-message-size 2", 1, "--stream-dir")

	large := sh.command("rpc call upper --stream-dir " + dir)
	large.Stdin = strings.NewReader(strings.Repeat("x", 5<<20))
	if out, err := large.Output(); err != nil || !bytes.Equal(out, bytes.Repeat([]byte("X"), 5<<20)) {
		sh.Errorf("a large call gave %d bytes: %v", len(out), err)
	}
	dbtest.OK(worker.Cmd.Process.Signal(syscall.SIGTERM))
	worker.Finish()
	if left := dbtest.Must(os.ReadDir(dir)); len(left) > 0 {
		sh.Errorf("bodies are left: %v", left)
	}

	sh.start("rpc serve fatal --redis-heartbeat 100ms", "kill -KILL $PPID")
	sh.run("rpc call fatal hello", 1, "the worker died")
}

func lockCommands(_ *fixture, sh shell) {
	sh.run("lock run deploy -- printenv RLITE_LOCK_SLOT", 0, "0\n")
	sh.run("semaphore run gpus -- true", 1, "semaphore create")
	sh.run("semaphore create gpus 1", 0, "")
	holder := sh.start("semaphore run gpus", "echo started; exec cat")
	holder.Expect("started")
	sh.run("semaphore run gpus --no-wait -- true", 3, "no slot")
	sh.run("semaphore info gpus", 0, strconv.Itoa(holder.Cmd.Process.Pid))
	sh.run("semaphore resize gpus 0", 0, "")
	sh.run("semaphore drain gpus", 0, "")
	sh.endsWithALoss(holder)
	sh.run("semaphore delete gpus", 0, "")
	sh.run("lock info deploy --json", 0, `"mutex"`)
}

func (s shell) endsWithALoss(holder *testproc.Child) {
	s.Helper()
	err := holder.Wait()
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != 1 {
		s.Errorf("the holder ended with %v, want status 1", err)
	}
}

// The command is killed only half a second before the next holder can start, and a busy
// machine can take longer to reap it. One that is not killed fails every round.
func lockedCommandEndsBeforeItsLease(s *fixture, sh shell) {
	next := s.openDirect().Mutex("m")
	for range 4 {
		holder := sh.start("lock run m --grace 1h --redis-lease 3s", `trap "" TERM; echo $$; exec cat`)
		pid := dbtest.Must(strconv.Atoi(holder.Line()))
		s.setDown(true)
		held := dbtest.Must(next.Acquire(dbtest.Context(sh)))
		ended := errors.Is(syscall.Kill(pid, 0), syscall.ESRCH)
		if sh.endsWithALoss(holder); ended {
			return
		}
		s.setDown(false)
		dbtest.OK(held.Release(sh.Context()))
	}
	sh.Error("the command still runs under the next holder")
}
