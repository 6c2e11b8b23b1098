package filepriority

// heapSlack is how many outdated entries a heap may have beyond one for each item.
const heapSlack = 16

// An itemSet holds items in memory, by id and by rank.
type itemSet struct {
	ranks map[uint32]logged
	// heap has every item, best first. Below its top it also keeps entries that ranks no
	// longer agrees with, until they reach the top or weed finds them.
	heap   []entry
	weedAt int
}

// logged is an item's rank, and the low bits of the number of the log entry that set it.
type logged struct {
	rank
	seq uint32
}

// reset empties the set, which is about to get size items.
func (s *itemSet) reset(size int) {
	if s.ranks == nil || cap(s.heap) > 8 { // a map never shrinks
		s.ranks, s.heap = make(map[uint32]logged, size), make([]entry, 0, size)
	}
	clear(s.ranks)
	s.heap = s.heap[:0]
}

// top returns the best item, or an entry whose rank is none.
func (s *itemSet) top() entry {
	if len(s.heap) == 0 {
		return entry{}
	}
	return s.heap[0]
}

func (s *itemSet) set(e entry, seq uint32) {
	old := s.ranks[e.id]
	if s.ranks[e.id] = (logged{e.rank, seq}); old.rank == e.rank {
		return
	}
	s.heap = append(s.heap, e)
	if s.siftUp(len(s.heap)-1, e); s.heap[0].id == e.id && s.heap[0] != e {
		s.removeTop()
	}
	s.weed()
}

func (s *itemSet) delete(id uint32) {
	if delete(s.ranks, id); len(s.heap) > 0 && s.heap[0].id == id {
		s.removeTop()
	}
	s.weed()
}

// removeTop removes the heap's first entry, and the outdated ones that come up in its place.
func (s *itemSet) removeTop() {
	s.removeAt(0)
	for len(s.heap) > len(s.ranks) && s.outdated(s.heap[0]) {
		s.removeAt(0)
	}
}

func (s *itemSet) outdated(e entry) bool { return s.ranks[e.id].rank != e.rank }

// weed looks at a few entries of a heap that has too many, and removes the outdated ones.
func (s *itemSet) weed() {
	for n := 0; n < 8 && len(s.heap) > 2*len(s.ranks)+heapSlack; n++ {
		if s.weedAt--; s.weedAt < 0 || s.weedAt >= len(s.heap) {
			s.weedAt = len(s.heap) - 1
		}
		if s.outdated(s.heap[s.weedAt]) {
			s.removeAt(s.weedAt)
		}
	}
}

// mostPurged is the largest heap that purge goes through, which takes about 0.2 ms.
const mostPurged = 8192

// purge removes all outdated entries from a heap that is not large. That is cheap just after the
// items were read, while they are in the processor's cache, and dear one by one later.
func (s *itemSet) purge() {
	if len(s.heap) == len(s.ranks) || len(s.heap) > mostPurged {
		return
	}
	all := s.heap
	s.heap = all[:0]
	for _, e := range all {
		if !s.outdated(e) {
			s.heap = append(s.heap, e)
			s.siftUp(len(s.heap)-1, e)
		}
	}
}

// siftUp puts e into the heap at i, or as far above as it belongs.
func (s *itemSet) siftUp(i int, e entry) {
	for ; i > 0 && e.before(s.heap[(i-1)/2].rank); i = (i - 1) / 2 {
		s.heap[i] = s.heap[(i-1)/2]
	}
	s.heap[i] = e
}

func (s *itemSet) removeAt(i int) {
	last := len(s.heap) - 1
	e := s.heap[last]
	for child := 2*i + 1; child < last; i, child = child, 2*child+1 {
		if child+1 < last && s.heap[child+1].before(s.heap[child].rank) {
			child++
		}
		if !s.heap[child].before(e.rank) {
			break
		}
		s.heap[i] = s.heap[child]
	}
	if i < last {
		s.siftUp(i, e)
	}
	s.heap = s.heap[:last]
}
