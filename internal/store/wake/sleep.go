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
// ready must report true once the endpoint is closed. slept is false if the spin was enough.
func (e *Endpoint) Wait(ctx context.Context, deadline time.Time, ready func() bool) (slept bool, err error) {
	if err := e.takeSleepToken(ctx, deadline); err != nil {
		return false, err
	}
	defer func() { <-e.sleepToken }()
	if e.closed.Load() {
		return false, dberr.ErrClosed
	}
	if e.spinner.spin(e.hub.expectsAnswer(), ready) {
		return false, nil
	}
	return true, e.sleep(ctx, deadline, ready)
}

func (e *Endpoint) sleep(ctx context.Context, deadline time.Time, ready func() bool) error {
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

// Park is Wait for a sleeper that another goroutine of the handle watches for, and wakes with
// [Endpoint.Unpark]. It uses neither the slot's flag nor the FIFO.
//
// enter hands the sleeper to that goroutine, unless it reports that there is work or that nobody
// watches. leave takes it back. If ready is false and there is no error, the caller waits again.
func (e *Endpoint) Park(ctx context.Context, deadline time.Time, enter func() (ready, parked bool), leave func()) (ready bool, err error) {
	if err := e.takeSleepToken(ctx, deadline); err != nil {
		return false, err
	}
	defer func() { <-e.sleepToken }()
	if e.closed.Load() {
		return false, dberr.ErrClosed
	}
	if e.unpark == nil {
		e.unpark = make(chan bool, 1)
	}
	ready, parked := enter()
	if !parked {
		return ready, nil
	}
	var expired <-chan time.Time
	if !deadline.IsZero() {
		expired = time.After(time.Until(deadline))
	}
	select {
	case ready = <-e.unpark:
		return ready, nil
	case <-ctx.Done():
		err = ctx.Err()
	case <-expired:
		err = os.ErrDeadlineExceeded
	case <-e.done:
		err = dberr.ErrClosed
	}
	leave()
	select {
	case <-e.unpark: // it came too late
	default:
	}
	return false, err
}

// Unpark ends a [Endpoint.Park], which then returns ready. Call it once at most for each.
func (e *Endpoint) Unpark(ready bool) { e.unpark <- ready }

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
