package cli

import (
	"context"
	"errors"
	"time"
)

// withTimeout is context.WithTimeout for a flag that may not have been given.
func (v durationValue) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	if v == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, time.Duration(v))
}

// callWithin calls wait, for at most timeout unless that is zero. what names the
// thing that it waits for.
func callWithin[T any](ctx context.Context, timeout time.Duration, what string, wait func(context.Context) (T, error)) (T, error) {
	if timeout == 0 {
		return wait(ctx)
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	value, err := wait(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		err = nothingErrorf("timed out: no %s for %v", what, timeout)
	}
	return value, err
}
