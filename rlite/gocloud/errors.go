package gocloud

import (
	"errors"

	"gocloud.dev/gcerrors"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

var errNoDB = errors.New("the database is nil")

// errorCodes gives the Go CDK's code for an error. The first that matches counts.
var errorCodes = []struct {
	err  error
	code gcerrors.ErrorCode
}{
	{rlite.ErrNotFound, gcerrors.NotFound},
	{rlite.ErrMessageTooLarge, gcerrors.InvalidArgument},
	{rlite.ErrNameTooLong, gcerrors.InvalidArgument},
	{rlite.ErrClosed, gcerrors.FailedPrecondition},
	{rlite.ErrLost, gcerrors.FailedPrecondition},
	{rlite.ErrBusy, gcerrors.DeadlineExceeded},
	{rlite.ErrCorrupt, gcerrors.Internal},
	{pubsub.ErrMismatch, gcerrors.FailedPrecondition},
	{pubsub.ErrFull, gcerrors.ResourceExhausted},
}

// errorMethods are the methods that topics and subscriptions share.
type errorMethods struct{}

func (errorMethods) ErrorAs(err error, target any) bool { return errors.As(err, target) }

func (errorMethods) ErrorCode(err error) gcerrors.ErrorCode {
	for _, known := range errorCodes {
		if errors.Is(err, known.err) {
			return known.code
		}
	}
	return gcerrors.Code(err)
}
