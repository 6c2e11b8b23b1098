package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/rlitego/rlite-go/rlite"
)

// Exit statuses.
const (
	statusDone    = 0
	statusFailed  = 1
	statusUsage   = 2
	statusNothing = 3   // timed out, or nothing there
	statusSignal  = 128 // plus the number of the signal that cut the work short
)

// An exitError is an error with its own exit status. Any other error that a
// command returns means statusFailed.
type exitError struct {
	status int
	err    error // nil when there is nothing to print
}

func (e *exitError) Error() string {
	if e.err == nil {
		return fmt.Sprintf("exit status %d", e.status)
	}
	return e.err.Error()
}

func (e *exitError) Unwrap() error { return e.err }

// exitStatus returns an error that sets the exit status and prints nothing.
func exitStatus(status int) error { return &exitError{status: status} }

// usageErrorf reports a wrong command line.
func usageErrorf(format string, args ...any) error {
	return &exitError{statusUsage, fmt.Errorf(format, args...)}
}

// nothingErrorf reports a timeout, or that there was nothing to take.
func nothingErrorf(format string, args ...any) error {
	return &exitError{statusNothing, fmt.Errorf(format, args...)}
}

// suggestCreate says what to do about something that system's create command makes.
func suggestCreate(system string, err error) error {
	if errors.Is(err, rlite.ErrNotFound) {
		return fmt.Errorf("%w; make it with 'rlite %s create'", err, system)
	}
	return err
}

// untilStopped filters the result of a command whose normal end is a signal or
// the loss of its reader, so that either counts as success.
func untilStopped(ctx context.Context, err error) error {
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

func statusOf(err error) int {
	if err == nil {
		return statusDone
	}
	if e, ok := errors.AsType[*exitError](err); ok {
		return e.status
	}
	return statusFailed
}

func isSilent(err error) bool {
	e, ok := errors.AsType[*exitError](err)
	return ok && e.err == nil
}

// explain prints err, if there is anything to say, and returns its exit status.
func (a *app) explain(err error) int {
	if err != nil && !isSilent(err) {
		a.warn(err.Error())
	}
	return statusOf(err)
}

// warn prints a diagnostic on standard error. Errors quote paths and names, so
// control characters other than newlines are escaped.
func (a *app) warn(text string) {
	out := []byte("rlite: ")
	for line := range strings.SplitSeq(strings.TrimPrefix(text, "rlite: "), "\n") {
		out = append(appendPrintable(out, []byte(line), false), '\n')
	}
	_, _ = a.stderr.Write(out) // there is nowhere left to report a failure
}
