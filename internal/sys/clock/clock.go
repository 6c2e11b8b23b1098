// Package clock is the time that decides what is due and what has expired. It is the system's,
// unless a user's test moves it by hand.
package clock

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A Clock stands still until it is advanced. A nil Clock is the system's, and has only the methods
// Now and Manual.
type Clock struct {
	now       atomic.Int64 // in Unix nanoseconds
	advancing sync.Mutex   // held throughout Advance

	mu    sync.Mutex // guards the fields below
	moved chan struct{}
	hooks map[*func()]struct{}
}

// New returns a clock that shows start.
func New(start time.Time) *Clock {
	c := &Clock{moved: make(chan struct{}), hooks: map[*func()]struct{}{}}
	c.now.Store(start.UnixNano())
	return c
}

// Manual reports whether the clock moves only in [Clock.Advance].
func (c *Clock) Manual() bool { return c != nil }

// Now returns the time.
func (c *Clock) Now() time.Time {
	if c == nil {
		return time.Now()
	}
	return time.Unix(0, c.now.Load())
}

// Moved returns a channel that is closed when the next Advance ends. A waiter calls Moved first and
// Now afterwards, so that it misses no move.
func (c *Clock) Moved() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.moved
}

// OnAdvance has each Advance call hook at the new time, until stop is called.
func (c *Clock) OnAdvance(hook func()) (stop func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.hooks[&hook] = struct{}{}
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.hooks, &hook)
	}
}

// Advance moves the clock forward by d, runs the hooks, and then wakes the waiters.
func (c *Clock) Advance(d time.Duration) {
	c.advancing.Lock()
	defer c.advancing.Unlock()
	c.now.Add(int64(d))

	c.mu.Lock()
	hooks := slices.Collect(maps.Keys(c.hooks))
	c.mu.Unlock()
	for _, hook := range hooks {
		(*hook)()
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	close(c.moved)
	c.moved = make(chan struct{})
}
