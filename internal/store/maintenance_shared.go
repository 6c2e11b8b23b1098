package store

import (
	"math/rand/v2"

	"github.com/rlitego/rlite-go/internal/store/wake"
)

// wakeOthers wakes the readers, in any process, that have something to read or an
// error to hear of. It is what lets a crowd of processes take turns at looking.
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

// unreadInboxes returns other handles' inboxes that are not empty, or all of them. It
// reports whether it could tell.
func (s *Store) unreadInboxes(all bool) (addrs []wake.Address, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended.Load() != nil {
		return nil, false
	}
	if ok, _ := s.catchUp(); !ok && !all {
		return nil, false
	}
	slots, tails := s.j.Slots(), map[wake.Address]Position{}
	for _, l := range s.index.bound {
		if l.name.isInbox() {
			tails[l.name.address()] = l.tail
		}
	}
	for i := range slots {
		addr, used := wake.AddressAt(slots, uint32(i))
		tail, inLog := tails[addr]
		if !inLog {
			tail = baseOf(&slots[i])
		}
		if used && Owner(slots[i].Owner.Load()) != s.Self() && (all || slots[i].Cursor.Load() != pack(tail)) {
			addrs = append(addrs, addr)
		}
	}
	return addrs, true
}

// crowdLooks is how many looks in an interval, by other handles, make this one's
// needless. It then sits a few out, which keeps a hundred idle processes cheap.
const enoughTicks = 8

// rest returns how many of the next looks to leave out.
func (s *Store) ticksToSkip(state *tickState) int {
	ticks, first := s.j.Counters().Ticks.Add(1), state.ticks == 0
	redundant := !first && ticks-state.ticks > enoughTicks*uint64(1+state.skipped)
	// Nobody else can tell that a transaction's wait is overdue.
	if state.ticks, state.skipped = ticks, 0; redundant && !s.hub.HasWaiters() {
		state.skipped = 2 + rand.IntN(5)
	}
	return state.skipped
}
