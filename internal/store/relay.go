package store

import (
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
)

// A relay serves a handle with many busy inboxes. Each of them may get few messages, and so would
// be woken through its FIFO for every one. The relay is one goroutine that polls the journal for
// them all, and wakes their readers without a system call. Those readers do not set their Asleep
// flags, so writers need not wake them either.
//
// It runs only while that saves more time than the polling takes. When it stops, the readers go back
// to their FIFOs.
type relay struct {
	running atomic.Bool // changes under s.mu

	// wakeUps counts the wake-ups through FIFOs since the journal.Now in since.
	wakeUps, since atomic.Int64

	parked map[uint32]*Inbox // by slot; guarded by s.mu
}

// relayAfter is how many wake-ups in quick succession start the relay, in a handle that has at
// least relayInboxes inboxes.
const (
	relayAfter   = 32
	relayInboxes = 8
)

// noteWakeUp counts a wake-up through a FIFO, and starts the relay if they come fast enough.
func (s *Store) noteWakeUp() {
	r := &s.relay
	if r.wakeUps.Add(1)%relayAfter != 0 {
		return
	}
	now := journal.Now()
	if took := now - time.Duration(r.since.Swap(int64(now))); took < 2*relayAfter*wake.SleepCost && s.hub.EndpointCount() >= relayInboxes {
		s.startRelay()
	}
}

func (s *Store) startRelay() {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := &s.relay
	if r.running.Load() || s.ended.Load() != nil {
		return
	}
	r.parked = map[uint32]*Inbox{}
	r.running.Store(true)
	s.index.TrackInboxes(true)
	s.background.Go(func() {
		defer s.stopRelay()
		_ = s.guard(s.runRelay) // the readers meet any error themselves
	})
}

// runRelay polls until the time that it has waited is more than its wake-ups have saved.
func (s *Store) runRelay() error {
	// Stopping and starting again costs each reader a sleep, so some of that is worth waiting.
	most := time.Duration(s.hub.EndpointCount()) * wake.SleepCost / 2
	var seen journal.Mark
	for credit := most; credit > 0 && s.usable() == nil; {
		woken := 0
		if tail := s.j.Tail(); tail != seen {
			s.mu.Lock()
			start := journal.Now()
			if err := s.catchUpAndUnlock(func() { woken = s.unparkReady() }); err != nil {
				return err
			}
			if seen = tail; woken == 0 { // the commits were for others
				credit -= min(journal.Now()-start, wake.SleepCost)
			}
		}
		credit = min(credit+time.Duration(woken)*wake.SleepCost, most) - wake.Yield()
	}
	return nil
}

// unparkReady wakes the parked readers that have entries. The caller holds s.mu and has caught up.
func (s *Store) unparkReady() (woken int) {
	r := &s.relay
	before := len(r.parked)
	all := s.index.GrownInboxes(func(slot uint32) {
		if in := r.parked[slot]; in != nil {
			in.unparkIfReady()
		}
	})
	if !all {
		for _, in := range r.parked {
			in.unparkIfReady()
		}
	}
	return before - len(r.parked)
}

func (in *Inbox) unparkIfReady() {
	if in.hasEntries() {
		delete(in.s.relay.parked, in.endpoint.Address().Slot)
		in.endpoint.Unpark(true)
	}
}

// hasEntries reports whether the inbox has unread entries, or its reader holds one. The caller holds
// s.mu, under which an entry becomes held, and has caught up.
func (in *Inbox) hasEntries() bool {
	_, tail := in.inJournal()
	return in.endpoint.Slot().Cursor.Load() != index.Pack(tail) || in.held.Load()
}

func (s *Store) stopRelay() {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := &s.relay
	for _, in := range r.parked {
		in.endpoint.Unpark(false)
	}
	r.parked = nil
	r.running.Store(false)
	r.since.Store(0)
	s.index.TrackInboxes(false)
}

// readyOrParked hands the reader to the relay, unless it has something to read or the relay has
// stopped.
func (in *Inbox) readyOrParked() (ready, parked bool) {
	s := in.s
	s.mu.Lock()
	err := s.catchUpAndUnlock(func() {
		if ready = in.hasEntries() || s.usable() != nil; !ready && s.relay.running.Load() {
			s.relay.parked[in.endpoint.Address().Slot], parked = in, true
		}
	})
	return ready || err != nil, parked
}

func (in *Inbox) leaveRelay() {
	in.s.mu.Lock()
	defer in.s.mu.Unlock()
	delete(in.s.relay.parked, in.endpoint.Address().Slot)
}
