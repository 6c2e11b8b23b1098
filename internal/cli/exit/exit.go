// Package exit defines the exit statuses of the rlite program, and errors that carry
// one.
package exit

import (
	"errors"
	"fmt"
)

// Exit statuses.
const (
	StatusDone    = 0
	StatusFailed  = 1
	StatusUsage   = 2
	StatusNothing = 3   // timed out, or nothing there
	StatusSignal  = 128 // plus the number of the signal that cut the work short
)

// An statusError is an error with its own exit status. Any other error that a
// command returns means StatusFailed.
type statusError struct {
	status int
	err    error // nil when there is nothing to print
}

func (e *statusError) Error() string {
	if e.err == nil {
		return fmt.Sprintf("exit status %d", e.status)
	}
	return e.err.Error()
}

func (e *statusError) Unwrap() error { return e.err }

// Silent returns an error that sets the exit status and is not printed.
func Silent(status int) error { return &statusError{status: status} }

// Usagef returns an error with [StatusUsage], for a wrong command line.
func Usagef(format string, args ...any) error {
	return &statusError{StatusUsage, fmt.Errorf(format, args...)}
}

// Nothingf returns an error with [StatusNothing], for a timeout or a missing item.
func Nothingf(format string, args ...any) error {
	return &statusError{StatusNothing, fmt.Errorf(format, args...)}
}

// StatusOf returns the exit status for a command's result.
func StatusOf(err error) int {
	if err == nil {
		return StatusDone
	}
	if e, ok := errors.AsType[*statusError](err); ok {
		return e.status
	}
	return StatusFailed
}

// IsSilent reports whether err is or wraps an error from [Silent].
func IsSilent(err error) bool {
	e, ok := errors.AsType[*statusError](err)
	return ok && e.err == nil
}
