package engine

import (
	"errors"
	"fmt"
)

// The kinds of error that the systems share. Package rlite explains each.
var (
	ErrWouldWait = errors.New("would have to wait")
	ErrNotFound  = errors.New("does not exist")
	ErrExists    = errors.New("already exists")
	ErrNotHeld   = errors.New("no longer held")
)

// The errors that any call on a server may wrap. Package rlite/redis explains each.
var (
	ErrUnavailable = errors.New("redis is unavailable")
	ErrUncertain   = errors.New("the call may have taken effect")
)

// NewError returns an error whose message is text, and which errors.Is matches with kind.
func NewError(kind error, text string) error { return &refined{kind, text} }

type refined struct {
	kind error
	text string
}

func (e *refined) Error() string { return e.text }
func (e *refined) Unwrap() error { return e.kind }

// WrapError puts what failed, such as queue "jobs", in front of err, unless that is nil.
func WrapError(what, name string, err error) error {
	if err == nil {
		return nil
	}
	return &about{what, name, err}
}

// about formats its message only on demand, because a loop of non-blocking calls creates
// many such errors.
type about struct {
	what, name string
	err        error
}

func (e *about) Error() string { return fmt.Sprintf("%s %.100q: %v", e.what, e.name, e.err) }
func (e *about) Unwrap() error { return e.err }
