package journal

import "time"

var processStart = time.Now()

// Now returns the monotonic time since this process started. It is cheaper than
// time.Now.
func Now() time.Duration { return time.Since(processStart) }

// A CoarseClock is [Now] for a caller that can do with a time up to 20 µs old, and asks very
// often. It is not safe for concurrent use.
type CoarseClock struct {
	now    time.Duration
	cycles uint64 // when now was read
}

// coarseCycles is 20 µs at 1 GHz, and less on any faster processor.
const coarseCycles = 20_000

// Now returns the time.
func (c *CoarseClock) Now() time.Duration {
	if n := cycles(); n == 0 || n-c.cycles > coarseCycles {
		c.now, c.cycles = Now(), n
	}
	return c.now
}
