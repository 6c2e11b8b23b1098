// Package job runs a child process for each piece of work: a request, an item or a
// message. The child gets the work on its standard input.
package job

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"github.com/rlitego/rlite-go/internal/sys/guard"
)

// maxStderrTail is how many bytes from the end of a failed job's standard error go
// into its error.
const maxStderrTail = 2 << 10

// A Command is a program to run for each piece of work. Get one from [Find]. It may be
// run many times at once, and copied to give one job an Env of its own.
type Command struct {
	path string
	args []string

	Env         []string      // NAME=VALUE, added to the environment of this process
	Grace       time.Duration // between SIGTERM and SIGKILL
	QuoteStderr bool          // a failed job's error ends with the last of its standard error
	// Watchdog, unless it is nil, kills a running job's process group if this process is killed.
	Watchdog *guard.Watchdog
}

// Find looks for the program args[0] as env(1) does.
func Find(args []string) (Command, error) {
	path, err := guard.LookPath(args[0])
	return Command{path: path, args: args}, err
}

// Run runs one job, with the standard output and standard error of this process, and
// waits for it. If the job ran and failed, the error wraps an [exec.ExitError]. When ctx
// ends, the job's process group gets SIGTERM, and after the grace period SIGKILL.
func (c Command) Run(ctx context.Context, stdin io.Reader) error {
	j, err := c.start(ctx, stdin, os.Stdout, nil)
	if err != nil {
		return err
	}
	return j.wait()
}

// Start is like [Command.Run], but does not wait, and returns the job's standard output
// for the caller to read.
func (c Command) Start(ctx context.Context, stdin io.Reader) (*Job, error) {
	ours, theirs, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()
	j, err := c.start(ctx, stdin, theirs, ours)
	if err != nil {
		ours.Close()
	}
	return j, err
}

// A Job is a running child process. Its output must be read to the end, or the Job
// closed.
type Job struct {
	stdout io.Reader
	cancel context.CancelFunc
	wait   func() error
}

// start starts a job that writes to stdout. If that is a pipe which this process reads,
// pipe is its other end, and is closed when the job ends.
func (c Command) start(ctx context.Context, stdin io.Reader, stdout, pipe *os.File) (*Job, error) {
	var cmd *exec.Cmd
	stderrTail, watched, forget := new(tailWriter), make(chan struct{}), func() {}
	defer close(watched)
	if c.Watchdog != nil {
		stdin = heldReader{stdin, watched}
	}
	err := guard.StartProgram(c.path, c.args, func(path string, args []string) error {
		cmd = &exec.Cmd{Path: path, Args: args, Env: append(os.Environ(), c.Env...), Stdin: stdin, Stdout: stdout, Stderr: os.Stderr, WaitDelay: c.Grace}
		if c.QuoteStderr {
			cmd.Stderr = io.MultiWriter(stderrTail, os.Stderr)
		}
		// In its own process group, the job can be signalled together with its children,
		// and the Ctrl-C that drains its parent does not reach it.
		cmd.SysProcAttr = guard.DieWithParent()
		cmd.SysProcAttr.Setpgid = true
		return cmd.Start()
	})
	if err != nil {
		return nil, err
	}
	if c.Watchdog != nil {
		forget = c.Watchdog.Watch(cmd.Process.Pid)
	}
	ctx, cancel := context.WithCancel(ctx)
	ended, stopped := make(chan struct{}), make(chan struct{})
	stopWatching := context.AfterFunc(ctx, func() {
		defer close(stopped)
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM)
		select {
		case <-ended:
		case <-time.After(c.Grace):
		}
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_ = pipe.Close() // a process that has left the group may still have the pipe
	})
	return &Job{stdout: pipe, cancel: cancel, wait: sync.OnceValue(func() error {
		defer forget()
		defer cancel()
		defer pipe.Close()
		err := cmd.Wait()
		if close(ended); !stopWatching() {
			<-stopped
			return fmt.Errorf("%s was stopped: %w", c.args[0], context.Cause(ctx))
		}
		if err == nil || errors.Is(err, exec.ErrWaitDelay) {
			return nil
		}
		if text := bytes.TrimSpace(stderrTail.tail); len(text) > 0 {
			err = fmt.Errorf("%w: %s", err, text)
		}
		return fmt.Errorf("%s: %w", c.args[0], err)
	})}, nil
}

// Read reads the job's standard output. If the job fails, the output ends with an
// error in place of io.EOF.
func (j *Job) Read(p []byte) (int, error) {
	n, err := j.stdout.Read(p)
	if err != nil {
		if failure := j.wait(); failure != nil {
			return n, failure
		}
	}
	return n, err
}

// Close stops a job whose output is no longer wanted.
func (j *Job) Close() error {
	j.cancel()
	return j.wait()
}

// A heldReader gives a job no input until the watchdog knows of the job.
type heldReader struct {
	input io.Reader
	until <-chan struct{}
}

func (r heldReader) Read(p []byte) (int, error) {
	<-r.until
	return r.input.Read(p)
}

// A tailWriter keeps the last maxStderrTail bytes.
type tailWriter struct{ tail []byte }

func (w *tailWriter) Write(p []byte) (int, error) {
	w.tail = append(w.tail, p...)
	w.tail = w.tail[:copy(w.tail, w.tail[max(0, len(w.tail)-maxStderrTail):])]
	return len(p), nil
}
