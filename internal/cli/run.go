// Package cli holds the commands of the rlite program.
//
// Each command has a file, and adds itself with register. What commands share
// is in database.go (opening), input.go (reading messages), output.go, format.go
// and json.go (writing them), exit.go (statuses), and view.go and report.go
// (info, list and top).
package cli

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/rlitego/rlite-go/internal/cli/database"
	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/internal/sys/guard"
)

// stallTimeout is how long a command that was told to stop may be stuck in one
// write to standard output before it is abandoned.
const stallTimeout = 500 * time.Millisecond

// An app is the state of one run, which every command is given.
type app struct {
	db     database.Opener
	stdin  *os.File
	stdout *output.Stream
	stderr *os.File

	// stop cancels the context of the running command, with a cause.
	stop context.CancelCauseFunc
}

// Main runs the command line of this process, and exits with its status.
func Main() {
	guard.Main()
	os.Exit(run(os.Args[1:]))
}

// run runs one command line and returns its exit status.
func run(args []string) int {
	ctx, stop := context.WithCancelCause(context.Background())
	defer stop(nil)
	a := &app{stdin: os.Stdin, stdout: output.NewStream(os.Stdout), stderr: os.Stderr, stop: stop}
	a.handleSignals()

	done := make(chan error, 1)
	go func() {
		err := usage.Execute(ctx, newRootCommand(a), args)
		if flushErr := a.stdout.Flush(); err == nil {
			err = flushErr
		}
		done <- err
	}()
	err := a.await(ctx, done)
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		err = context.Cause(ctx)
	}
	status := a.reportError(err)
	if closeStatus := a.reportError(a.db.Close()); status == exit.StatusDone {
		status = closeStatus
	}
	return status
}

// handleSignals makes the first request to terminate cancel the command. A
// SIGINT after that kills the process as usual. SIGTERM and SIGHUP do not, since
// timeout(1) and a closing terminal send them twice.
func (a *app) handleSignals() {
	// With a handler, a write to a broken pipe fails with EPIPE. The signal
	// itself says nothing about standard output, since waking a subscriber
	// that has just gone raises it too. Ignoring it would pass to children.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)

	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT)
	notifyOfTermination(signals)
	go func() {
		number, _ := (<-signals).(syscall.Signal)
		notifyOfTermination(make(chan os.Signal, 1))
		signal.Stop(signals)
		a.stop(exit.Silent(exit.StatusSignal + int(number)))
	}()
}

// notifyOfTermination relays SIGTERM and SIGHUP to signals.
func notifyOfTermination(signals chan<- os.Signal) {
	signal.Notify(signals, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
}

// await returns the command's result. A write to a full pipe cannot be
// cancelled, so it gives up on a cancelled command that is stuck in one.
func (a *app) await(ctx context.Context, done <-chan error) error {
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
	}
	for {
		write := a.stdout.Sink.CurrentWrite()
		select {
		case err := <-done:
			return err
		case <-time.After(stallTimeout):
			if write != 0 && write == a.stdout.Sink.CurrentWrite() {
				return ctx.Err()
			}
		}
	}
}
