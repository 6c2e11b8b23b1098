package store

import (
	"sync/atomic"
	"time"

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

	inboxes []*Inbox // those that it serves, by slot, and some that have been closed; guarded by s.mu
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
	r.running.Store(true)
	s.index.TrackInboxes(true)
	s.background.Go(func() {
		defer s.stopRelay()
		_ = s.guard(s.runRelay) // the readers meet any error themselves
	})
}

// After relaySpin without work the relay polls only every relayNap, which delays a message about as
// much as a wake-up through a FIFO does.
const (
	relaySpin = 50 * time.Microsecond
	relayNap  = 30 * time.Microsecond
)

// runRelay polls until the time that it has spent is more than its wake-ups have saved.
func (s *Store) runRelay() error {
	endpoints := s.hub.Endpoints()
	for _, e := range endpoints {
		e.Interrupt() // so that its reader joins the relay
	}
	// Stopping and starting again costs each reader a sleep, so some of that is worth waiting.
	most := time.Duration(len(endpoints)) * wake.SleepCost / 2
	var seen journal.Mark
	for credit, idle := most, time.Duration(0); credit > 0 && s.usable() == nil; {
		if tail := s.j.Tail(); tail != seen {
			s.mu.Lock()
			start, woken := journal.Now(), 0
			if err := s.catchUpAndUnlock(func() { woken = s.unparkReady() }); err != nil {
				return err
			}
			if seen = tail; woken == 0 { // the commits were for others
				credit -= min(journal.Now()-start, wake.SleepCost)
			} else {
				credit, idle = min(credit+time.Duration(woken)*wake.SleepCost, most), 0
			}
		}
		spent, alone := wake.Yield()
		if idle += spent; idle > relaySpin && alone {
			journal.Sleep(relayNap)
			spent += wake.SleepCost
		}
		credit -= spent
	}
	return nil
}

// unparkReady wakes the parked readers that have entries. The caller holds s.mu and has caught up.
func (s *Store) unparkReady() (woken int) {
	inboxes := s.relay.inboxes
	visit := func(in *Inbox) {
		if in != nil && !in.Closed() && in.hasEntries() && in.endpoint.Unpark() {
			woken++
		}
	}
	all := s.index.GrownInboxes(func(slot uint32) {
		if int(slot) < len(inboxes) {
			visit(inboxes[slot])
		}
	})
	if !all {
		for _, in := range inboxes {
			visit(in)
		}
	}
	return woken
}

func (s *Store) stopRelay() {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := &s.relay
	for _, in := range r.inboxes {
		if in != nil {
			in.relayed.Store(false)
			in.endpoint.Unpark()
		}
	}
	r.inboxes = nil
	r.running.Store(false)
	r.since.Store(0)
	s.index.TrackInboxes(false)
}

// joinRelay has the relay serve the inbox until it stops, and reports whether it does.
func (in *Inbox) joinRelay() bool {
	s, slot := in.s, int(in.endpoint.Address().Slot)
	if r := &s.relay; !in.relayed.Load() && r.running.Load() {
		s.mu.Lock()
		_ = s.catchUpAndUnlock(func() { // the reader meets any error again in Inbox.ready
			if !r.running.Load() || in.Closed() { // the slot of a closed inbox may be another's
				return
			}
			r.inboxes = append(r.inboxes, make([]*Inbox, max(slot+1-len(r.inboxes), 0))...)
			r.inboxes[slot] = in
			in.inJournal()
			in.relayed.Store(true)
		})
	}
	return in.relayed.Load()
}

// hasKnownEntries reports whether the inbox has unread entries that the handle has seen, or its reader
// holds one. It takes no lock. While the relay serves the inbox, the reader need not look further.
func (in *Inbox) hasKnownEntries() bool {
	return in.endpoint.Slot().Cursor.Load() != in.knownTail.Load() || in.held.Load()
}
