package pubsub

import (
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/engine/option"
)

// The defaults of [WithBackoff].
const (
	DefaultBackoff    = time.Second
	DefaultMaxBackoff = 10 * time.Minute
)

// maxConcurrency keeps the limit on unacknowledged messages that follows from it within an int.
const maxConcurrency = 1 << 30

type serveConfig struct {
	concurrency         int
	drain               time.Duration
	backoff, maxBackoff time.Duration
	ready               func()
}

// WithConcurrency sets how many handlers [Durable.Serve] runs at once. Serve takes no message that
// it cannot start, which leaves that one to other members. The default is 1.
func WithConcurrency(handlers int) DurableOption {
	return DurableOption{serve: func(c *serveConfig) error {
		c.concurrency = min(handlers, maxConcurrency)
		return option.Positive("the concurrency", handlers)
	}}
}

// WithDrainTimeout sets how long the running handlers of [Durable.Serve] get, once its context has
// ended, before theirs end too with [ErrDrainTimeout]. The default is no limit.
func WithDrainTimeout(timeout time.Duration) DurableOption {
	return DurableOption{serve: func(c *serveConfig) error {
		c.drain = timeout
		return option.Positive("the drain timeout", timeout)
	}}
}

// WithBackoff sets how long [Durable.Serve] puts off a message whose handler has failed. The delay
// starts at first, and doubles with each failure of the message up to longest. A random part of up
// to half is taken off each delay. The defaults are [DefaultBackoff] and [DefaultMaxBackoff].
func WithBackoff(first, longest time.Duration) DurableOption {
	return DurableOption{serve: func(c *serveConfig) error {
		c.backoff, c.maxBackoff = first, longest
		return errors.Join(option.AtLeast("the first backoff", first, 0), option.AtLeast("the longest backoff", longest, first))
	}}
}

// WithReady has [Durable.Serve] call ready once it has joined, before it takes a message. The
// subscription exists by then, so it collects every later publish.
func WithReady(ready func()) DurableOption {
	return DurableOption{serve: func(c *serveConfig) error {
		c.ready = ready
		return nil
	}}
}

func configureServe(options []DurableOption) (serveConfig, error) {
	c := serveConfig{concurrency: 1, backoff: DefaultBackoff, maxBackoff: DefaultMaxBackoff}
	err := option.Apply(&c, options, func(o DurableOption) option.Option[serveConfig] { return o.serve })
	return c, err
}

func notForServe(options []DurableOption) error {
	if slices.ContainsFunc(options, func(o DurableOption) bool { return o.serve != nil }) {
		return errors.New("WithConcurrency, WithBackoff, WithDrainTimeout and WithReady are only for Serve")
	}
	return nil
}

// delayAfter returns the backoff of a message that has just failed, after so many earlier failures.
func (c *serveConfig) delayAfter(failures int) time.Duration {
	delay := c.maxBackoff
	if c.backoff <= c.maxBackoff>>failures {
		delay = c.backoff << failures
	}
	return delay - rand.N(delay/2+1)
}
