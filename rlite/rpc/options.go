package rpc

import (
	"cmp"
	"fmt"
	"time"
)

// DefaultPickupTimeout is the default of [WithPickupTimeout].
const DefaultPickupTimeout = 2 * time.Minute

// longestPickup keeps a deadline within what 64 bits of nanoseconds hold.
const longestPickup = 100 * 365 * 24 * time.Hour

// An Option configures one call.
type Option struct {
	pickup time.Duration
	err    error
}

// WithPickupTimeout sets how long the request waits for a worker before the call
// fails with [ErrNotCollected]. It does not limit the handler: the call's context
// does. The default is [DefaultPickupTimeout].
func WithPickupTimeout(timeout time.Duration) Option {
	return Option{pickup: min(timeout, longestPickup), err: positive("the pickup timeout", timeout)}
}

func pickupOf(options []Option) (pickup time.Duration, err error) {
	pickup = DefaultPickupTimeout
	for _, o := range options {
		pickup, err = cmp.Or(o.pickup, pickup), cmp.Or(err, o.err)
	}
	return pickup, err
}

// A ServeOption configures [Endpoint.Serve].
type ServeOption struct {
	concurrency int
	drain       time.Duration
	err         error
}

// WithConcurrency sets how many handlers may run at once. Serve collects no request
// that it cannot start, which leaves that one to other workers. The default is 1.
func WithConcurrency(handlers int) ServeOption {
	return ServeOption{concurrency: handlers, err: positive("the concurrency", handlers)}
}

// WithDrainTimeout sets how long running handlers get, once Serve's context has ended,
// before theirs end too with [ErrDrainTimeout]. The default is as long as they like.
func WithDrainTimeout(timeout time.Duration) ServeOption {
	return ServeOption{drain: timeout, err: positive("the drain timeout", timeout)}
}

func mergeServeOptions(options []ServeOption) ServeOption {
	all := ServeOption{concurrency: 1}
	for _, o := range options {
		all = ServeOption{cmp.Or(o.concurrency, all.concurrency), cmp.Or(o.drain, all.drain), cmp.Or(all.err, o.err)}
	}
	return all
}

func positive[T int | time.Duration](what string, value T) error {
	if value <= 0 {
		return fmt.Errorf("%s is %v, and must be positive", what, value)
	}
	return nil
}
