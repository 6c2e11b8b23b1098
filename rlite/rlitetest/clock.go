package rlitetest

import (
	"errors"
	"fmt"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
	"github.com/rlitego/rlite-go/internal/sys/clock"
	"github.com/rlitego/rlite-go/rlite"
)

// A Clock stands still until a test advances it. It is safe for concurrent use.
//
// A database goes by it for scheduled messages, retry delays and the backoff of Serve,
// acknowledgement deadlines, deduplication windows, age limits, the pickup timeout and the response
// TTL of calls, and the times that messages and reports carry.
//
// Real time still governs contexts, PollWait, drain timeouts, the busy timeout, noticing that a
// process has died, and syncs.
type Clock struct{ clock *clock.Clock }

// The times that a database can store lie between these.
var (
	earliest = time.Unix(1, 0)
	latest   = time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC)
)

// NewClock returns a clock that shows start, cut to the microsecond. It panics unless start is
// after the first second of 1970 and before the year 2200.
func NewClock(start time.Time) *Clock {
	if start.Before(earliest) || !start.Before(latest) {
		panic(fmt.Sprintf("rlitetest: the clock starts at %v, and must start between 1970 and 2200", start))
	}
	return &Clock{clock.New(start.Truncate(time.Microsecond))}
}

// WithClock makes a database on a file go by a clock. Give every handle of one file the same clock.
// Several files may share one. A database on Redis refuses this option.
func WithClock(c *Clock) rlite.Option {
	return rlite.Option(option.New(func(config *engine.Config) error {
		if c == nil || c.clock == nil {
			return errors.New("the clock does not come from rlitetest.NewClock")
		}
		config.Store.Clock = c.clock
		return nil
	}))
}

// Now returns the clock's time. Code under test should use it in place of [time.Now] for the times
// that it gives to the database.
func (c *Clock) Now() time.Time { return c.clock.Now() }

// Advance moves the clock forward in one jump. When it returns, the scheduled messages that are due
// have been published, with the new time as theirs. Every later call sees the delays, deadlines,
// windows and age limits as of the new time, and the calls that were waiting for one are woken.
//
// Advance does not wait for other goroutines, before or after it moves: see [WaitIdle]. If a
// database cannot publish, as on a full disk, it logs a warning and keeps the messages.
//
// Advance panics if d is negative, or takes the clock into the year 2200.
func (c *Clock) Advance(d time.Duration) {
	if d < 0 || d >= latest.Sub(c.Now()) {
		panic(fmt.Sprintf("rlitetest: cannot advance the clock by %v: it only goes forward, and ends before the year 2200", d))
	}
	c.clock.Advance(d)
}
