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

// Silent returns an error that sets the exit status and prints nothing.
func Silent(status int) error { return &statusError{status: status} }

// Usagef reports a wrong command line.
func Usagef(format string, args ...any) error {
	return &statusError{StatusUsage, fmt.Errorf(format, args...)}
}

// Nothingf reports a timeout, or that there was nothing to take.
func Nothingf(format string, args ...any) error {
	return &statusError{StatusNothing, fmt.Errorf(format, args...)}
}

func StatusOf(err error) int {
	if err == nil {
		return StatusDone
	}
	if e, ok := errors.AsType[*statusError](err); ok {
		return e.status
	}
	return StatusFailed
}

func IsSilent(err error) bool {
	e, ok := errors.AsType[*statusError](err)
	return ok && e.err == nil
}
