package rpc

import (
	"errors"
	"fmt"

	"github.com/rlitego/rlite-go/internal/engine"
)

// The errors of calls. Package rlite has those of the database, such as rlite.ErrLost.
var (
	// ErrNotCollected means that no worker took the request within the pickup
	// timeout. None ever will.
	ErrNotCollected = errors.New("no worker collected the request in time")

	// ErrWorkerDied means that the worker died, or closed its database, between
	// collecting the request and responding. On Redis, a long silence counts as death.
	ErrWorkerDied = errors.New("the worker died")

	// ErrHandler matches every [HandlerError] under [errors.Is].
	ErrHandler = errors.New("the handler failed")

	// ErrCallerGone is the cause of a request's context when the caller has cancelled
	// or died.
	ErrCallerGone = errors.New("the caller cancelled or died")

	// ErrDrainTimeout is the cause of a request's context when Serve has stopped and
	// the time of [WithDrainTimeout] is up.
	ErrDrainTimeout = errors.New("the worker is shutting down")

	// ErrNoRequest means that TryCollect found no request. It is an rlite.ErrWouldWait.
	ErrNoRequest = engine.NewError(engine.ErrWouldWait, "no request")

	// ErrFinished means that a request was answered twice, or a call waited for twice.
	ErrFinished = errors.New("the call is already finished")

	// ErrResponseExpired means that the response was dropped, because Wait had not taken it
	// within the time of [WithResponseTTL].
	ErrResponseExpired = errors.New("the response was not read in time")

	// ErrNoResolver means that a stream was sent by reference, and its receiver has not agreed
	// to open references: see [Endpoint.WithResolver].
	ErrNoResolver = errors.New("the stream is a reference, and the endpoint has no resolver")

	// ErrSize means that a body was longer or shorter than it should be.
	ErrSize = errors.New("the body has the wrong size")
)

var (
	errBodyOrRef = errors.New("it needs either a body or a reference")
	errSameID    = errors.New("another has the same id")
)

// An Error is the failure of a call. Every error of Call, Do, Send and Wait is one.
type Error struct {
	Endpoint string
	// MayHaveRun is false only if no worker has collected the request, and none can.
	MayHaveRun bool
	Err        error
}

// Error gives the endpoint, the cause, and whether the request may have run.
func (e *Error) Error() string {
	fate := "did not run"
	if e.MayHaveRun {
		fate = "may have run"
	}
	return fmt.Sprintf("endpoint %.100q: %v (the request %s)", e.Endpoint, e.Err, fate)
}

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.Err }

// MayHaveRun reports whether the request of a call that returned err may have run.
// It is true unless err is an [Error] that says otherwise.
func MayHaveRun(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return !ok || e.MayHaveRun
}

// A HandlerError is a handler's error or panic, as its caller gets it.
type HandlerError struct {
	Message  string // the error's text or the panic's value, up to 64 KiB of it
	Panicked bool
}

// Error returns the message, and says where it comes from.
func (e *HandlerError) Error() string {
	if e.Panicked {
		return "the handler panicked: " + e.Message
	}
	return ErrHandler.Error() + ": " + e.Message
}

// Unwrap returns [ErrHandler].
func (e *HandlerError) Unwrap() error { return ErrHandler }
