package cli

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

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/sys/guard"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// stderrKept is how much of the end of a failed command's standard error its caller gets.
const stderrKept = 2 << 10

func newRPCServeCommand(a *app) *cobra.Command {
	var drain durationValue
	concurrency, grace := countValue(1), durationValue(defaultGrace)
	cmd := &cobra.Command{
		Use:   "serve NAME -- CMD...",
		Short: "Answer requests with a command",
		Long: `Run CMD, directly and not through a shell, for each request to NAME. It reads the
request on standard input and answers on standard output. If it fails, the caller
gets its status and the end of its standard error. If the caller cancels or dies,
CMD's process group gets SIGTERM and then SIGKILL.

At SIGINT or SIGTERM, serve takes no more requests and finishes those it has.`,
		Example: `  rlite rpc serve upper -- tr a-z A-Z
  rlite rpc serve compress --concurrency 4 -- gzip`,
		Args: nameAndCommand,
		RunE: func(cmd *cobra.Command, args []string) error {
			if _, err := exec.LookPath(args[1]); err != nil {
				return err
			}
			db, err := a.open()
			if err != nil {
				return err
			}
			if len(args[0]) > int(a.maxNameSize) { // Serve refuses it, and is not to be announced
				return db.Endpoint(args[0]).Serve(cmd.Context(), nil)
			}
			options := []rpc.ServeOption{rpc.WithConcurrency(int(concurrency))}
			if drain > 0 {
				options = append(options, rpc.WithDrainTimeout(time.Duration(drain)))
			}
			fmt.Fprintf(a.stderr, "serving %s\n", printable(args[0]))
			return db.Endpoint(args[0]).Serve(cmd.Context(), a.commandHandler(args[1:], time.Duration(grace)), options...)
		},
	}
	cmd.Flags().Var(&concurrency, "concurrency", "how many requests to handle at once")
	cmd.Flags().Var(&drain, "drain-timeout", "when stopping, how long to let commands finish (default as long as they take)")
	cmd.Flags().Var(&grace, "grace", "time between SIGTERM and SIGKILL when stopping CMD")
	return cmd
}

func (a *app) commandHandler(args []string, grace time.Duration) rpc.Handler {
	return func(ctx context.Context, request rpc.Content) (rpc.Message, error) {
		j, err := a.startJob(ctx, args, request.Reader(), grace)
		if err != nil {
			return rpc.Message{}, err
		}
		response, err := a.readCallMessage(j)
		if response.Body != nil {
			response.Body = struct {
				io.Reader
				io.Closer
			}{response.Body, j}
		}
		return response, err
	}
}

// A job is a command that is answering a request. Reading it gives its output, which
// ends in an error if it fails.
type job struct {
	stdout io.Reader
	cancel context.CancelFunc
	wait   func() error
}

func (a *app) startJob(ctx context.Context, args []string, request io.Reader, grace time.Duration) (*job, error) {
	cmd, complaint := exec.Command(args[0], args[1:]...), new(tailWriter)
	cmd.Stdin, cmd.Stderr, cmd.WaitDelay = request, io.MultiWriter(complaint, a.stderr), grace
	// In a group of its own it can be stopped whole, and Ctrl-C drains rather than kills it.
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
	leaveAlone := context.AfterFunc(ctx, func() {
		defer close(stopped)
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM)
		select {
		case <-ended:
		case <-time.After(grace):
		}
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_ = stdout.Close() // a process that has left the group may still have the pipe
	})
	return &job{stdout: stdout, cancel: cancel, wait: sync.OnceValue(func() error {
		defer cancel()
		err := cmd.Wait()
		if close(ended); !leaveAlone() {
			<-stopped
			return fmt.Errorf("%s was stopped: %w", args[0], context.Cause(ctx))
		}
		if err == nil || errors.Is(err, exec.ErrWaitDelay) {
			return nil
		}
		if said := bytes.TrimSpace(complaint.tail); len(said) > 0 {
			err = fmt.Errorf("%w: %s", err, said)
		}
		return fmt.Errorf("%s: %w", args[0], err)
	})}, nil
}

func (j *job) Read(p []byte) (int, error) {
	n, err := j.stdout.Read(p)
	if err != nil {
		if failure := j.wait(); failure != nil {
			return n, failure
		}
	}
	return n, err
}

// Close stops a job whose output is no longer wanted.
func (j *job) Close() error {
	j.cancel()
	return j.wait()
}

// A tailWriter keeps the last stderrKept bytes.
type tailWriter struct{ tail []byte }

func (w *tailWriter) Write(p []byte) (int, error) {
	w.tail = append(w.tail, p...)
	w.tail = w.tail[:copy(w.tail, w.tail[max(0, len(w.tail)-stderrKept):])]
	return len(p), nil
}
