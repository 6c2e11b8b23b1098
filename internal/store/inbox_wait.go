package store

import (
	"context"
	"errors"
	"runtime/debug"
	"time"
)

// Wait returns when Next may have something to return. At the deadline, unless
// that is zero, it fails with [os.ErrDeadlineExceeded].
func (in *Inbox) Wait(ctx context.Context, deadline time.Time) (err error) {
	defer in.s.catch(&err, debug.SetPanicOnFault(true))
	for ready := false; !ready && err == nil; {
		if in.joinRelay() {
			err = in.endpoint.Park(ctx, deadline, func() bool {
				ready = in.hasKnownEntries()
				return ready || !in.relayed.Load()
			})
			continue
		}
		var slept bool
		slept, err = in.endpoint.Wait(ctx, deadline, func() bool {
			ready = in.ready()
			return ready || in.s.relay.running.Load()
		})
		if slept && ready {
			in.s.noteWakeUp()
		}
	}
	if errors.Is(err, ErrClosed) {
		return in.closedError()
	}
	return err
}

// ready reports whether Next has an entry or an error to return.
func (in *Inbox) ready() bool {
	if in.endpoint.Closed() {
		return true
	}
	if in.surelyEmpty() { // which leaves out an entry that is held, so that is looked at afterwards
		return in.held.Load()
	}
	var unread bool
	in.s.mu.Lock()
	err := in.s.catchUpAndUnlock(func() { unread = in.hasEntries() })
	return err != nil || unread || in.s.usable() != nil
}

// hasEntries reports whether the inbox has unread entries, or its reader holds one. The caller holds
// s.mu, under which an entry becomes held, and has caught up.
func (in *Inbox) hasEntries() bool {
	in.inJournal()
	return in.hasKnownEntries()
}
