// Package cli holds the commands of the rlite program.
//
// Each command has a file, whose init adds the command with register. A command is
// given an app, which holds the standard streams and opens the database. What the
// commands share is in the packages beneath this one:
//
//	database  the global flags, and opening the database that they name
//	demo      the demonstration that "rlite demo" runs
//	exit      exit statuses, and the errors that carry them
//	flags     flag types: sizes, durations, counts and choices
//	input     splitting standard input into messages
//	job       the child process that handles one request, item or message
//	output    standard output: formats, escaping, progress and full screen
//	report    the text of the info, list and top commands
//	usage     checking a command line, and explaining what is wrong with it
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

// stallTimeout is how long a cancelled command may stay blocked in one write to
// standard output before the program exits without waiting for it.
const stallTimeout = 500 * time.Millisecond

// An app is the state that the commands share during one run of the program.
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

// handleSignals makes the first SIGINT, SIGTERM or SIGHUP cancel the command. A later
// SIGINT kills the process as usual. A later SIGTERM or SIGHUP does not, since
// timeout(1) and a closing terminal send those twice.
func (a *app) handleSignals() {
	// With a SIGPIPE handler, a write to a broken pipe fails with EPIPE. The signal
	// does not mean that standard output is closed: a write to the FIFO of a dead
	// subscriber raises it too. It is not ignored, because children would inherit that.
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

// await returns the command's result. A write to a full pipe cannot be cancelled, so
// await gives up on a cancelled command that stays blocked in such a write.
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
