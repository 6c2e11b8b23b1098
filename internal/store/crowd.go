package store

import (
	"math/rand/v2"

	"github.com/rlitego/rlite-go/internal/store/wake"
)

// wakeOthers wakes the readers, in any process, that have something to read or an
// error to hear of. It is what lets a crowd of processes take turns at looking.
func (s *Store) wakeOthers(seen *sighting) {
	tail, lost := s.j.Tail(), s.j.Shared().Lost.Load() != 0
	if tail == seen.tail && lost == seen.lost {
		return
	}
	addrs, ok := s.unreadInboxes(lost)
	for _, addr := range addrs {
		s.hub.WakeAddress(addr)
	}
	if ok {
		seen.tail, seen.lost = tail, lost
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
const crowdLooks = 8

// rest returns how many of the next looks to leave out.
func (s *Store) rest(seen *sighting) int {
	looks, first := s.j.Tally().Looks.Add(1), seen.looks == 0
	crowded := !first && looks-seen.looks > crowdLooks*uint64(1+seen.rest)
	// Nobody else can tell that a transaction's wait is overdue.
	if seen.looks, seen.rest = looks, 0; crowded && !s.hub.HasWaiters() {
		seen.rest = 2 + rand.IntN(5)
	}
	return seen.rest
}
