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

// enoughTicks is how many ticks in one interval, over all handles, make this handle's
// tick redundant. The handle then skips a few, which keeps a hundred idle processes
// cheap.
const enoughTicks = 8

// ticksToSkip counts this tick, and returns how many of the following ones to skip.
func (s *Store) ticksToSkip(state *tickState) int {
	ticks, first := s.j.Counters().Ticks.Add(1), state.ticks == 0
	redundant := !first && ticks-state.ticks > enoughTicks*uint64(1+state.skipped)
	// A handle with event waiters never skips: no other handle can tell that one of
	// them has missed its wake-up. One that starts to wait later ends the skip: see await.
	if state.ticks, state.skipped = ticks, 0; redundant && !s.hub.HasWaiters() {
		state.skipped = 2 + rand.IntN(5)
	}
	return state.skipped
}
