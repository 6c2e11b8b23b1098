package pubsub

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
)

// Permanent marks an error as one that no retry will cure. When a [Handler] returns it, or an error
// that wraps it, the message is parked at once. The result has err's text, and matches both err and
// [ErrPermanent] under [errors.Is]. Permanent(nil) is nil.
func Permanent(err error) error {
	if err == nil {
		return nil
	}
	return &permanentError{err}
}

type permanentError struct{ error }

func (e *permanentError) Unwrap() []error { return []error{e.error, ErrPermanent} }

// run runs the handler for one job. It reports whether the job has succeeded and is left for the
// caller to acknowledge. Any other job it settles itself.
func (s *server) run(d engine.Delivery) (succeeded bool) {
	claimed := new(atomic.Bool)
	job, ctx := deliveryOf(d, engine.HeldDelivery{Member: &s.member.named, Claimed: claimed}), s.handling
	stopExtending := func() {}
	if s.member.ackDeadline > 0 {
		ctx, stopExtending = s.keepExtending(job, claimed)
	}
	verdict, returned := engine.Verdict{Kind: engine.VerdictAck}, false
	defer func() {
		if !returned {
			value := recover()
			if value == nil {
				value = "runtime.Goexit"
			}
			s.logger.Error("rlite: a handler panicked", "id", d.ID, "panic", value, "stack", string(debug.Stack()))
			verdict = s.verdictOn(fmt.Errorf("panic: %v", value), d.Failures)
		}
		stopExtending()
		// A job that its handler may have settled is no longer held, and that is no cause for a warning.
		if succeeded = verdict.Kind == engine.VerdictAck && !claimed.Load(); !succeeded {
			s.settle([]engine.Receipt{job.receipt()}, verdict)
		}
	}()
	if err := s.handler(ctx, job); err != nil {
		verdict = s.verdictOn(err, d.Failures)
	}
	returned = true
	return // the deferred function sets the result
}

// verdictOn decides on a job whose handler has failed, after so many earlier failures.
func (s *server) verdictOn(err error, failures int) engine.Verdict {
	switch ended := s.taking.Err(); {
	case errors.Is(err, ErrPermanent):
		return engine.Verdict{Kind: engine.VerdictPark, Reason: reasonOf(err, engine.ReasonParked)}
	case s.handling.Err() != nil, ended != nil && errors.Is(err, ended): // the shutdown has interrupted it
		return engine.Verdict{Kind: engine.VerdictRelease}
	}
	return engine.Verdict{Kind: engine.VerdictNak, Delay: s.delayAfter(failures), Reason: reasonOf(err, engine.ReasonNak)}
}

// keepExtending extends a job's deadline until stop is called. It returns the handler's context,
// which ends if the job is lost all the same.
func (s *server) keepExtending(job Delivery, claimed *atomic.Bool) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(s.handling)
	interval := max(s.member.ackDeadline/3, time.Millisecond)
	stopped := make(chan struct{})
	first := time.AfterFunc(interval, func() {
		for ticker := time.NewTicker(interval); ; {
			// Any other error may pass, and the job's settlement reports it if not.
			if err := job.Extend(s.settling); errors.Is(err, ErrNotHeld) {
				if !claimed.Load() {
					cancel(ErrNotHeld)
				}
				return
			}
			select {
			case <-ticker.C:
			case <-stopped:
				return
			}
		}
	})
	return ctx, func() {
		first.Stop()
		close(stopped)
		cancel(nil)
	}
}
