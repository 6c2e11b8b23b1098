// Package testproc runs parts of a test in real child processes, by executing the
// test binary again. Parent and child talk in lines, over the child's standard
// input and output.
package testproc

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime/pprof"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const roleVariable = "RLITE_TEST_ROLE"

// Patience is how long a test waits for what should happen at once.
const Patience = 60 * time.Second

// A Role is something that a child can do.
type Role string

var roles = map[Role]func(args []string) error{}

// NewRole registers what a child does. Call it to set a package-level variable.
func NewRole(name string, run func(args []string) error) Role {
	roles[Role(name)] = run
	return Role(name)
}

// Dispatch plays the role and exits, if this process is a child. Call it first in
// TestMain.
func Dispatch() {
	role := Role(os.Getenv(roleVariable))
	if role == "" {
		return
	}
	syscall.CloseOnExec(3)
	go func() { // never outlive the parent, which holds the other end
		_, _ = io.Copy(io.Discard, os.NewFile(3, "parent"))
		os.Exit(2)
	}()
	if err := roles[role](os.Args[1:]); err != nil {
		fmt.Fprintf(os.Stderr, "child %s: %v\n", role, err)
		os.Exit(1)
	}
	os.Exit(0)
}

var stdin = bufio.NewScanner(os.Stdin)

// Hear waits, in a child, for the parent's next line. At the end it returns "".
func Hear() string {
	stdin.Scan()
	return stdin.Text()
}

// A Child is a running process. It is killed when the test ends.
type Child struct {
	Cmd *exec.Cmd

	t     testing.TB
	stdin io.WriteCloser
	lines chan string
	wait  func() error
}

// Command returns the command that plays the role, to adjust and give to [Launch].
func (r Role) Command(args ...string) *exec.Cmd {
	self, _ := os.Executable()
	cmd := exec.Command(self, args...)
	// The race detector would otherwise sleep for a second at each exit.
	cmd.Env = append(os.Environ(), roleVariable+"="+string(r), "GORACE=atexit_sleep_ms=0 halt_on_error=1")
	return cmd
}

// Start starts a child in the role.
func (r Role) Start(t testing.TB, args ...string) *Child {
	t.Helper()
	return Launch(t, r.Command(args...))
}

// Launch starts cmd as a child.
func Launch(t testing.TB, cmd *exec.Cmd) *Child {
	t.Helper()
	pipe := func() (r, w *os.File) {
		r, w, err := os.Pipe()
		if err != nil {
			t.Fatal(err)
		}
		return r, w
	}
	childIn, toChild := pipe()
	fromChild, childOut := pipe()
	childLife, life := pipe()
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = childIn, childOut, os.Stderr, []*os.File{childLife}
	err := cmd.Start()
	for _, f := range []*os.File{childIn, childOut, childLife} {
		f.Close()
	}
	if err != nil {
		t.Fatal(err)
	}
	c := &Child{Cmd: cmd, t: t, stdin: toChild, lines: make(chan string, 64)}
	c.wait = sync.OnceValue(func() error {
		defer life.Close()
		defer toChild.Close()
		return cmd.Wait()
	})
	go func() {
		defer close(c.lines)
		defer fromChild.Close()
		lines := bufio.NewScanner(fromChild)
		for lines.Buffer(nil, 16<<20); lines.Scan(); {
			c.lines <- lines.Text()
		}
	}()
	t.Cleanup(func() {
		c.Kill()
		for range c.lines {
		}
	})
	return c
}

// Say sends the child a line.
func (c *Child) Say(line string) {
	c.t.Helper()
	if _, err := fmt.Fprintln(c.stdin, line); err != nil {
		c.t.Fatalf("child %d: %v", c.Cmd.Process.Pid, err)
	}
}

// Lines returns the child's output, which is closed when the child is gone.
func (c *Child) Lines() <-chan string { return c.lines }

// Line waits for the child's next line.
func (c *Child) Line() string {
	c.t.Helper()
	select {
	case line, ok := <-c.lines:
		if !ok {
			c.t.Fatalf("child %d ended: %v", c.Cmd.Process.Pid, c.wait())
		}
		return line
	case <-time.After(Patience):
		c.t.Fatalf("child %d says nothing", c.Cmd.Process.Pid)
		return ""
	}
}

// Expect fails the test unless the child's next line is want.
func (c *Child) Expect(want string) {
	c.t.Helper()
	if got := c.Line(); got != want {
		c.t.Fatalf("child %d says %q, want %q", c.Cmd.Process.Pid, got, want)
	}
}

// Wait closes the child's input and waits for it to end. If it does not, the test
// fails, the stacks of both processes are printed, and the child is killed.
func (c *Child) Wait() error {
	c.stdin.Close()
	defer time.AfterFunc(Patience, func() {
		c.t.Errorf("child %d did not end within %v", c.Cmd.Process.Pid, Patience)
		_ = pprof.Lookup("goroutine").WriteTo(os.Stderr, 1) // the child may be waiting for one
		_ = c.Cmd.Process.Signal(syscall.SIGQUIT)
	}).Stop()
	defer time.AfterFunc(Patience+5*time.Second, func() { _ = c.Cmd.Process.Kill() }).Stop()
	return c.wait()
}

// Finish is Wait, and fails the test unless the child succeeded.
func (c *Child) Finish() {
	c.t.Helper()
	if err := c.Wait(); err != nil {
		c.t.Fatalf("child %d: %v", c.Cmd.Process.Pid, err)
	}
}

// Kill sends SIGKILL and waits until the child is gone.
func (c *Child) Kill() {
	_ = c.Cmd.Process.Kill()
	_ = c.wait()
}

// Stop sends SIGSTOP and waits until the child has stopped.
func (c *Child) Stop() {
	c.t.Helper()
	var status unix.WaitStatus
	err := c.Cmd.Process.Signal(unix.SIGSTOP)
	for err == nil && !status.Stopped() || err == unix.EINTR { //nolint:errorlint // a bare errno
		_, err = unix.Wait4(c.Cmd.Process.Pid, &status, unix.WUNTRACED, nil)
	}
	if err != nil {
		c.t.Fatalf("stop child %d: %v", c.Cmd.Process.Pid, err)
	}
}

// Continue sends SIGCONT.
func (c *Child) Continue() { _ = c.Cmd.Process.Signal(unix.SIGCONT) }

// Eventually waits until condition holds, and fails the test if it never does.
func Eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !condition(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}
