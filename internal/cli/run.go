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
//	signals   cleaning up at a signal, and job control
//	usage     checking a command line, and explaining what is wrong with it
package cli

import (
	"context"
	"errors"
	"os"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/rlitego/rlite-go/internal/cli/database"
	"github.com/rlitego/rlite-go/internal/cli/exit"
	"github.com/rlitego/rlite-go/internal/cli/output"
	"github.com/rlitego/rlite-go/internal/cli/signals"
	"github.com/rlitego/rlite-go/internal/cli/usage"
	"github.com/rlitego/rlite-go/internal/sys/guard"
	"github.com/rlitego/rlite-go/internal/sys/suspend"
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
	stop    context.CancelCauseFunc
	signals *signals.Handler
}

// Main runs the command line of this process, and exits with its status. If a signal has cut
// the command short, the process dies by that signal.
func Main() {
	guard.Main()
	suspend.Enable()
	ctx, stop := context.WithCancelCause(context.Background())
	a := &app{stdin: os.Stdin, stdout: output.NewStream(os.Stdout), stderr: os.Stderr, stop: stop}
	a.signals = signals.Handle(func(sig syscall.Signal) { stop(exit.Silent(exit.StatusSignal + int(sig))) }, a.warn)
	status := a.run(ctx, os.Args[1:])
	if sig := a.signals.Received(); sig != 0 && status == exit.StatusSignal+int(sig) {
		a.signals.Raise()
	}
	os.Exit(status)
}

// beforeCommand runs before every command, once its command line has been checked.
func (a *app) beforeCommand(cmd *cobra.Command, args []string) {
	a.warnOfLiteralNames(cmd, args)
	if noWait := cmd.Flag("no-wait"); cmd.Flags().Changed("count") || noWait != nil && noWait.Value.String() == "true" {
		cmd.SetContext(withGoal(cmd.Context()))
	}
	a.signals.Installed()
}

// run runs one command line and returns its exit status.
func (a *app) run(ctx context.Context, args []string) int {
	done := make(chan error, 1)
	go func() {
		err := usage.Execute(ctx, rootFor(a, args), args)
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
