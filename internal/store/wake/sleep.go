package wake

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// Wait returns when ready reports true. It spins for a moment and then sleeps on the
// FIFO. It fails with [os.ErrDeadlineExceeded] at the deadline, unless that is zero,
// and with [dberr.ErrClosed] if the endpoint is closed before its turn to sleep.
// ready must report true once the endpoint is closed.
func (e *Endpoint) Wait(ctx context.Context, deadline time.Time, ready func() bool) error {
	if err := e.takeSleepToken(ctx, deadline); err != nil {
		return err
	}
	defer func() { <-e.sleepToken }()
	if e.closed.Load() {
		return dberr.ErrClosed
	}
	if e.spinner.spin(ready) {
		return nil
	}
	e.wakeAtEndOf(ctx)
	e.sleeping.Store(true)
	defer e.sleeping.Store(false)
	defer e.slot.Asleep.Store(0)
	for {
		// Set the flag before checking for work: see the package comment.
		sleeper := e.fifo.Load()
		e.slot.Asleep.Store(1)
		if ready() {
			return nil
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := sleeper.Wait(deadline); err != nil && !errors.Is(err, os.ErrClosed) {
			return err
		}
		if ready() {
			return nil
		}
	}
}

// takeSleepToken waits until no other goroutine is in Wait.
func (e *Endpoint) takeSleepToken(ctx context.Context, deadline time.Time) error {
	select {
	case e.sleepToken <- struct{}{}:
		return nil
	default:
	}
	var expired <-chan time.Time
	if !deadline.IsZero() {
		expired = time.After(time.Until(deadline))
	}
	select {
	case e.sleepToken <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-expired:
		return os.ErrDeadlineExceeded
	case <-e.done:
		return dberr.ErrClosed
	}
}

// wakeAtEndOf arranges a wake-up for when ctx ends. The arrangement outlasts the Wait,
// so that a loop on one context allocates only once.
func (e *Endpoint) wakeAtEndOf(ctx context.Context) {
	if done := ctx.Done(); done != nil && done != e.watched {
		if e.unwatch != nil {
			e.unwatch()
		}
		e.watched, e.unwatch = done, context.AfterFunc(ctx, e.wake)
	}
}
