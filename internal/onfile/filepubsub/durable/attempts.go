package durable

import (
	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
)

// This file ends the attempts that are not acknowledged, by the rules at [engine.IsolateAfter]. The
// caller deletes the message's unacked row.

// giveBack ends an attempt as its member asks.
func (dt *Tx) giveBack(m *memberRow, p pendingMessage, verdict engine.Verdict) {
	if m.subtract(&p); verdict.Kind == engine.VerdictRelease {
		dt.excuse(p)
		return
	}
	p.shared = 0 // the member has outlived it
	switch dt.noteFailure(&p, verdict.Reason); {
	case verdict.Kind == engine.VerdictPark || dt.usedUp(p.failures()):
		dt.park(p)
	case verdict.Delay > 0:
		dt.retry(p, dt.Now.Add(verdict.Delay))
	default:
		dt.retry(p, 0)
	}
}

// takeBack ends an attempt whose member has closed, died or missed the deadline.
func (dt *Tx) takeBack(m *memberRow, p pendingMessage) {
	if m.subtract(&p); m.state == memberClosed && p.closes < engine.FreeCloses {
		p.closes++
		dt.excuse(p)
		return
	}
	switch dt.noteFailure(&p, m.state.reason()); {
	case m.several:
		p.shared++
		dt.excuse(p)
	case dt.usedUp(p.failures() + p.shared):
		dt.park(p)
	default:
		dt.retry(p, 0)
	}
}

// reason says why a member in this state has lost a message.
func (s memberState) reason() string {
	switch s {
	case memberActive:
		return engine.ReasonDeadline
	case memberClosed:
		return engine.ReasonClosed
	case memberPanicked:
		return engine.ReasonPanicked
	}
	return engine.ReasonDied
}

func (dt *Tx) usedUp(failures uint64) bool {
	return dt.MaxAttempts > 0 && failures >= dt.MaxAttempts
}

func (dt *Tx) noteFailure(p *pendingMessage, reason string) {
	if dt.tx.DiskFull() { // the reserve is for emptying the disk
		reason = engine.ShortenReason(reason, 64)
	}
	p.lastError, p.failedAt = []byte(reason), dt.Now
}

// excuse retries a message at once, and does not count the attempt.
func (dt *Tx) excuse(p pendingMessage) {
	p.uncounted++
	dt.retry(p, 0)
}

func (dt *Tx) retry(p pendingMessage, due schema.Nanos) {
	dt.addWaiting(retryingBucket, due, p)
	dt.keepKeyForRetry(p.key())
}

func (dt *Tx) park(p pendingMessage) {
	dt.addWaiting(parkedBucket, 0, p)
	dt.finishKey(p.key())
}

// needsIsolation reports whether only a member that holds nothing may take the message.
func (p *pendingMessage) needsIsolation() bool { return p.shared >= engine.IsolateAfter }

// wakeAllFor wakes every member if p needs isolation. When it comes, only some of them can take it,
// and when it goes, the others can stop draining.
func (dt *Tx) wakeAllFor(p pendingMessage) {
	if p.needsIsolation() {
		dt.tx.Notify(dt.WorkEvent())
	}
}
