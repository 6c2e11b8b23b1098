package loop

import "time"

const (
	// paceInterval is how often a crowded loop runs its repeated functions.
	paceInterval = 500 * time.Microsecond
	// crowdedAt is how many sockets must have input in one interval for the next to be crowded.
	crowdedAt = 8
	// pauseLength is how long without any input means that the clients may be waiting for
	// what the repeated functions send.
	pauseLength = 30 * time.Microsecond
)

// A pacer decides which rounds end with the repeated functions. Those write to subscribers, and
// each write wakes a process. While many clients publish, rounds are short, and a write in each
// would take processor time from all of them.
type pacer struct {
	interval uint64    // the number of the current one
	began    time.Time // when it did
	sockets  int       // have had input in it
	crowded  bool
}

// count notes that t has input.
func (p *pacer) count(t *task) {
	if t.interval != p.interval {
		t.interval = p.interval
		p.sockets++
	}
}

// due reports whether to run the repeated functions now. idleSince is zero if this round had input.
func (p *pacer) due(now, idleSince time.Time) bool {
	if elapsed := now.Sub(p.began); elapsed >= paceInterval {
		*p = pacer{interval: p.interval + 1, began: now, crowded: p.sockets >= crowdedAt && elapsed < 2*paceInterval}
		return true
	}
	return !p.crowded || !idleSince.IsZero() && now.Sub(idleSince) >= pauseLength
}
