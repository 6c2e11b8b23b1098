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

// Interrupt wakes a goroutine that is asleep in [Endpoint.Wait], as a writer would.
func (e *Endpoint) Interrupt() {
	if e.sleeping.Load() {
		e.wake()
	}
}

// Park is Wait for a sleeper that another goroutine of the handle watches for. That goroutine makes
// ready report true, and then calls [Endpoint.Unpark]. Park uses neither the slot's flag nor the FIFO.
func (e *Endpoint) Park(ctx context.Context, deadline time.Time, ready func() bool) error {
	if err := e.takeSleepToken(ctx, deadline); err != nil {
		return err
	}
	defer func() { <-e.sleepToken }()
	if e.unpark == nil {
		e.unpark = make(chan struct{}, 1)
	}
	e.wakeAtEndOf(ctx)
	var expired <-chan time.Time
	if !deadline.IsZero() {
		expired = time.After(time.Until(deadline))
	}
	defer e.parked.Store(false)
	for {
		// Set the flag before checking, as for the FIFO. A wake-up that comes too late stays in the
		// channel, and only makes the next Park check once more.
		e.parked.Store(true)
		switch {
		case e.closed.Load():
			return dberr.ErrClosed
		case ready():
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		case expired == nil:
			<-e.unpark
			continue
		}
		select {
		case <-e.unpark:
		case <-expired:
			return os.ErrDeadlineExceeded
		}
	}
}

// Unpark makes a goroutine in [Endpoint.Park] check for work, and reports whether there was one.
func (e *Endpoint) Unpark() bool {
	if !e.parked.Load() || !e.parked.Swap(false) {
		return false
	}
	select {
	case e.unpark <- struct{}{}:
	default:
	}
	return true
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
		e.watched, e.unwatch = done, context.AfterFunc(ctx, func() {
			e.Unpark()
			e.wake()
		})
	}
}
