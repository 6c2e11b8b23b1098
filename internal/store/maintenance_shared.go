package store

import (
	"math/rand/v2"

	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/store/wake"
)

// wakeOthers wakes the readers of other handles that have unread entries, or all of
// them if the database is lost. One handle's tick thus serves every inbox, which lets
// other handles skip ticks.
func (s *Store) wakeOthers(state *tickState) {
	tail, lost := s.j.Tail(), s.j.Shared().Lost.Load() != 0
	if tail == state.tail && lost == state.lost {
		return
	}
	addrs, ok := s.unreadInboxes(lost)
	for _, addr := range addrs {
		s.hub.WakeAddress(addr)
	}
	if ok {
		state.tail, state.lost = tail, lost
	}
}

// unreadInboxes returns the addresses of other handles' inboxes that are not empty or,
// with all, of all their endpoints. ok is false if the log could not be read.
func (s *Store) unreadInboxes(all bool) (addrs []wake.Address, ok bool) {
	var tails map[wake.Address]Position
	s.mu.Lock()
	if err := s.catchUpAndUnlock(func() { tails = s.index.InboxTails() }); err != nil && !all {
		return nil, false
	}
	slots := s.j.Slots()
	for i := range slots {
		addr, used := wake.AddressAt(slots, uint32(i))
		tail, inLog := tails[addr]
		if !inLog {
			tail = index.BaseOf(&slots[i])
		}
		if used && Owner(slots[i].Owner.Load()) != s.Self() && (all || slots[i].Cursor.Load() != index.Pack(tail)) {
			addrs = append(addrs, addr)
		}
	}
	return addrs, true
}

// Handles space their ticks so that all together make about enoughTicks in one interval, which
// keeps a hundred idle processes cheap. One handle's ticks are at most longestGap intervals apart,
// on average.
const (
	enoughTicks = 6
	longestGap  = 15
)

// ticksToSkip counts this tick, and returns how many of the following ones to skip.
func (s *Store) ticksToSkip(state *tickState) int {
	ticks := s.j.Counters().Ticks.Add(1)
	gap, first, skipped := int(min((ticks-state.ticks)/enoughTicks, longestGap)), state.ticks == 0, state.skipped
	state.ticks, state.skipped = ticks, false
	// A handle with event waiters never skips: no other handle can tell that one of
	// them has missed its wake-up. One that starts to wait later ends the skip: see await.
	if first || gap < 2 || s.hub.HasWaiters() {
		return 0
	}
	if state.skipped = true; !skipped { // handles that started together must not all pause together
		return rand.IntN(gap)
	}
	return gap - 1 - gap/3 + rand.IntN(2*(gap/3)+1)
}

// skipTicks leaves out the next n ticks. The caller then syncs what has been committed so far.
func (s *Store) skipTicks(n int) {
	s.ticker.Skip(n)
	s.skipping.Store(n > 0)
}

// resumeTicks ends a skip after a durable commit, since the handles that would sync it may close.
func (s *Store) resumeTicks() {
	if s.skipping.Swap(false) {
		s.ticker.Hold()
		s.ticker.Release()
	}
}
