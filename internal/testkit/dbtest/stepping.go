package dbtest

import (
	"context"
	"sync/atomic"
)

// A SteppingContext lets a test act between two transactions of one call. The store asks a context for
// its error before each.
type SteppingContext struct {
	context.Context
	left atomic.Int32 // calls of Err until act
	act  func()
}

// BeforeTransaction returns a context that runs act at the nth call of its Err. If n is negative, that
// waits for Rearm.
func BeforeTransaction(ctx context.Context, n int, act func()) *SteppingContext {
	c := &SteppingContext{Context: ctx, act: act}
	c.Rearm(n)
	return c
}

// Rearm has act run at the nth call of Err from now.
func (c *SteppingContext) Rearm(n int) { c.left.Store(int32(n)) }

// Err implements [context.Context].
func (c *SteppingContext) Err() error {
	if c.left.Add(-1) == 0 {
		c.act()
	}
	return c.Context.Err()
}
