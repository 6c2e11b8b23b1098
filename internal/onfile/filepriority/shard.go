package filepriority

import "github.com/rlitego/rlite-go/internal/store"

// The entries of a shard's log start with their kind.
const (
	logSet    = 's' // then id, priority and since, for one or more items
	logRemove = 'r' // then id

	setSize = 16
)

// A log is written afresh when it is logGrowth times the size of its items, plus
// logSlack. That bounds both the file and the cost of reading a shard in.
const (
	logGrowth = 3
	logSlack  = 512
)

// A shard is a handle's in-memory copy of the items in one log. A list's positions only
// rise, so catchUp updates the copy by reading on from where it stopped.
type shard struct {
	name     store.ListName
	head, at store.Position // the part of the log that has been read
	ranks    map[uint32]rank
	// heap has every item, best first. It also keeps entries that ranks no longer
	// agrees with, until they reach the top or the log is written afresh.
	heap []entry
}

func shardName(queue uint64, number uint8) store.ListName {
	return store.ListName{Bucket: shardsBucket, Key: string(append(be.AppendUint64(nil, queue), number))}
}

func topsName(queue uint64) store.ListName {
	return store.ListName{Bucket: topsBucket, Key: string(be.AppendUint64(nil, queue))}
}

func newShard(name store.ListName) *shard { return &shard{name: name, ranks: map[uint32]rank{}} }

// catchUp reads what has been added to the log, or all of it if it was replaced.
func (s *shard) catchUp(log *store.List) error {
	if head := log.Head(); head != s.head {
		s.head, s.at = head, head
		if cap(s.heap) > 8 { // a map never shrinks
			size := log.Bytes() / setSize / logGrowth
			s.ranks, s.heap = make(map[uint32]rank, size), make([]entry, 0, size)
		}
		clear(s.ranks)
		s.heap = s.heap[:0]
	}
	for s.at != log.Tail() {
		data, next := log.At(s.at)
		if !s.apply(data) {
			return store.Corrupt("entry %d of the list %x in %s is malformed", s.at.Seq, s.name.Key, s.name.Bucket)
		}
		s.at = next
	}
	return nil
}

func (s *shard) apply(data []byte) (ok bool) {
	switch {
	case len(data) >= 5 && data[0] == logRemove:
		delete(s.ranks, be.Uint32(data[1:]))
	case len(data)%setSize == 1 && data[0] == logSet:
		for data = data[1:]; len(data) > 0; data = data[setSize:] {
			s.set(entry{be.Uint32(data), newRank(be.Uint32(data[4:]), be.Uint64(data[8:]))})
		}
	default:
		return false
	}
	return true
}

func appendSet(dst []byte, e entry) []byte {
	return be.AppendUint64(be.AppendUint32(be.AppendUint32(dst, e.id), e.priority), e.since())
}

// write sets an item's rank, or removes the item if the rank is none, both in the log and
// in s. The caller must have called catchUp.
func (s *shard) write(log *store.List, e entry) error {
	var buffer [1 + setSize]byte
	data := appendSet(append(buffer[:0], logSet), e)
	if e.none() {
		data = be.AppendUint32(append(buffer[:0], logRemove), e.id)
	}
	s.apply(data)
	if n := len(s.ranks); n > 0 && log.Bytes() < uint64(logGrowth*setSize*n+logSlack) {
		log.Append(data)
		s.at = log.Tail()
		return nil
	}
	if log.Trim(log.Tail()); len(s.ranks) > 0 {
		all := append(make([]byte, 0, 1+setSize*len(s.ranks)), logSet)
		for id, r := range s.ranks {
			all = appendSet(all, entry{id, r})
		}
		log.Append(all)
	}
	return s.catchUp(log)
}

func (s *shard) set(e entry) {
	s.ranks[e.id] = e.rank
	s.heap = append(s.heap, e)
	i := len(s.heap) - 1
	for ; i > 0 && e.before(s.heap[(i-1)/2].rank); i = (i - 1) / 2 {
		s.heap[i] = s.heap[(i-1)/2]
	}
	s.heap[i] = e
}

// top returns the best item, or an entry whose rank is none.
func (s *shard) top() entry {
	for len(s.heap) > 0 {
		if e := s.heap[0]; s.ranks[e.id] == e.rank {
			return e
		}
		s.pop()
	}
	return entry{}
}

func (s *shard) pop() {
	last := len(s.heap) - 1
	e, i := s.heap[last], 0
	for child := 1; child < last; i, child = child, 2*child+1 {
		if child+1 < last && s.heap[child+1].before(s.heap[child].rank) {
			child++
		}
		if !s.heap[child].before(e.rank) {
			break
		}
		s.heap[i] = s.heap[child]
	}
	s.heap[i] = e
	s.heap = s.heap[:last]
}
