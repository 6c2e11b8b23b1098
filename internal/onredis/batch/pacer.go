package batch

import (
	"math/rand/v2"
	"time"
)

// The extra wait of a handle that stands by.
const minStandby, maxStandby = 8 * time.Millisecond, 16 * time.Millisecond

// A pacer decides when a handle next reads the schedule. Every handle wakes for a due message, and
// only one can publish it. So a handle that has lost this race stands by: it wakes a little late,
// until it publishes something itself. The winner then does the work alone for as long as it can.
type pacer struct {
	standby bool
	due     time.Time // of the message that the handle is waiting for; zero if there is none
}

// pauseAfter returns how long to wait after a round that ended at now.
func (p *pacer) pauseAfter(r round, now time.Time) time.Duration {
	missed := !p.due.IsZero() && now.After(p.due) // the message has gone before this round
	p.standby, p.due = !r.published && (p.standby || r.found || missed), time.Time{}
	if r.wait >= pollInterval {
		return pollInterval
	}
	if r.wait > 0 {
		p.due = now.Add(r.wait)
	}
	if p.standby {
		return r.wait + minStandby + rand.N(maxStandby-minStandby)
	}
	return r.wait
}
