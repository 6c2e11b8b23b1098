// Package job runs the child process that answers one request to "rlite rpc serve".
package job

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"github.com/rlitego/rlite-go/internal/sys/guard"
)

// maxStderrTail is how many bytes from the end of a failed job's standard error go
// into its error.
const maxStderrTail = 2 << 10

// A Job is a running child process. Its output must be read to the end, or the Job
// closed.
type Job struct {
	stdout io.Reader
	cancel context.CancelFunc
	wait   func() error
}

// Start runs the program args with request as its standard input, and copies its
// standard error to stderr. When ctx ends, the job's process group gets SIGTERM, and
// after grace SIGKILL.
func Start(ctx context.Context, args []string, request io.Reader, stderr io.Writer, grace time.Duration) (*Job, error) {
	cmd, stderrTail := exec.Command(args[0], args[1:]...), new(tailWriter)
	cmd.Stdin, cmd.Stderr, cmd.WaitDelay = request, io.MultiWriter(stderrTail, stderr), grace
	// In its own process group, the job can be signalled together with its children,
	// and the Ctrl-C that drains the server does not reach it.
	cmd.SysProcAttr = guard.DieWithParent()
	cmd.SysProcAttr.Setpgid = true
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	ended, stopped := make(chan struct{}), make(chan struct{})
	stopWatching := context.AfterFunc(ctx, func() {
		defer close(stopped)
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM)
		select {
		case <-ended:
		case <-time.After(grace):
		}
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_ = stdout.Close() // a process that has left the group may still have the pipe
	})
	return &Job{stdout: stdout, cancel: cancel, wait: sync.OnceValue(func() error {
		defer cancel()
		err := cmd.Wait()
		if close(ended); !stopWatching() {
			<-stopped
			return fmt.Errorf("%s was stopped: %w", args[0], context.Cause(ctx))
		}
		if err == nil || errors.Is(err, exec.ErrWaitDelay) {
			return nil
		}
		if text := bytes.TrimSpace(stderrTail.tail); len(text) > 0 {
			err = fmt.Errorf("%w: %s", err, text)
		}
		return fmt.Errorf("%s: %w", args[0], err)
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

// A tailWriter keeps the last maxStderrTail bytes.
type tailWriter struct{ tail []byte }

func (w *tailWriter) Write(p []byte) (int, error) {
	w.tail = append(w.tail, p...)
	w.tail = w.tail[:copy(w.tail, w.tail[max(0, len(w.tail)-maxStderrTail):])]
	return len(p), nil
}
