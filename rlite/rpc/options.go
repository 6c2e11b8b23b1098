package rpc

import (
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
)

// DefaultPickupTimeout is the default of [WithPickupTimeout].
const DefaultPickupTimeout = 2 * time.Minute

// longestPickup keeps a deadline within what 64 bits of nanoseconds hold.
const longestPickup = 100 * 365 * 24 * time.Hour

type callConfig engine.CallConfig

// A CallOption configures one call.
type CallOption struct{ apply option.Option[callConfig] }

// WithPickupTimeout sets how long the request waits for a worker before the call
// fails with [ErrNotCollected]. It does not limit the handler: the call's context
// does. The default is [DefaultPickupTimeout].
func WithPickupTimeout(timeout time.Duration) CallOption {
	return CallOption{func(c *callConfig) error {
		c.Pickup = min(timeout, longestPickup)
		return option.Positive("the pickup timeout", timeout)
	}}
}

// WithResponseTTL sets how long a response is kept for [Call.Wait], from when the worker sent it.
// After that it is dropped, and Wait fails with [ErrResponseExpired]. By default a response is kept
// for as long as its caller lives.
func WithResponseTTL(ttl time.Duration) CallOption {
	return CallOption{func(c *callConfig) error {
		c.ResponseTTL = min(ttl, longestPickup)
		return option.Positive("the response's time to live", ttl)
	}}
}

func configureCall(options []CallOption) (callConfig, error) {
	c := callConfig{Pickup: DefaultPickupTimeout}
	err := option.Apply(&c, options, func(o CallOption) option.Option[callConfig] { return o.apply })
	return c, err
}

type serveConfig struct {
	concurrency int
	drain       time.Duration
	ready       func()
}

// A ServeOption configures [Endpoint.Serve].
type ServeOption struct{ apply option.Option[serveConfig] }

// WithConcurrency sets how many handlers may run at once. Serve collects no request
// that it cannot start, which leaves that one to other workers. The default is 1.
func WithConcurrency(handlers int) ServeOption {
	return ServeOption{func(c *serveConfig) error {
		c.concurrency = handlers
		return option.Positive("the concurrency", handlers)
	}}
}

// WithDrainTimeout sets how long running handlers get, once Serve's context has ended,
// before theirs end too with [ErrDrainTimeout]. The default is no limit.
func WithDrainTimeout(timeout time.Duration) ServeOption {
	return ServeOption{func(c *serveConfig) error {
		c.drain = timeout
		return option.Positive("the drain timeout", timeout)
	}}
}

// WithReady has Serve call ready once [Endpoint.Workers] lists it, before it collects a request.
func WithReady(ready func()) ServeOption {
	return ServeOption{func(c *serveConfig) error {
		c.ready = ready
		return nil
	}}
}

func configureServe(options []ServeOption) (serveConfig, error) {
	c := serveConfig{concurrency: 1}
	err := option.Apply(&c, options, func(o ServeOption) option.Option[serveConfig] { return o.apply })
	return c, err
}
