package filepriority

import (
	"errors"
	"slices"

	"github.com/rlitego/rlite-go/internal/store"
)

// The entries of a shard's log start with their kind.
const (
	logSet    = 's' // then id, priority and since, for one or more items
	logRemove = 'r' // then id

	setSize = 16
)

// A log is cleaned while it is logGrowth times the size of its items, plus logSlack. That
// bounds both the file and the cost of reading a shard in.
const (
	logGrowth = 3
	logSlack  = 512

	// tightSize is how much of the file a log may take for each item on a full disk, which has no
	// room for removals to make it longer. A new item takes more, so the log shrinks from the start.
	tightSize = setSize + 2

	// cleanBytes is how much of a log one write cleans.
	cleanBytes = 4 << 10
	// leastRead is how much of a log a transaction reads before it looks at its budget.
	leastRead = 16 << 10
	// heapSlack is how many outdated entries a heap may have beyond one for each item.
	heapSlack = 16
)

// errUnfinished means that the transaction has used its budget on work that comes before the
// call's own. It commits, and runs again.
var errUnfinished = errors.New("the work goes on in the next transaction")

// A shard is a handle's in-memory copy of the items in one log. A list's positions only
// rise, so catchUp updates the copy by reading on from where it stopped.
type shard struct {
	name  store.ListName
	at    store.Position // how far the log has been read
	ranks map[uint32]logged
	// heap has every item, best first. It also keeps entries that ranks no longer
	// agrees with, until they reach the top or weed finds them.
	heap   []entry
	weedAt int
}

// logged is an item's rank, and the low bits of the number of the log entry that set it.
type logged struct {
	rank
	seq uint32
}

func shardName(queue uint64, number uint8) store.ListName {
	return store.ListName{Bucket: shardsBucket, Key: string(append(be.AppendUint64(nil, queue), number))}
}

func topsName(queue uint64) store.ListName {
	return store.ListName{Bucket: topsBucket, Key: string(be.AppendUint64(nil, queue))}
}

func newShard(name store.ListName) *shard { return &shard{name: name, ranks: map[uint32]logged{}} }

// catchUp reads what has been added to the log, or all of it if some of that has been
// trimmed. It returns errUnfinished if overBudget stops it.
func (s *shard) catchUp(log *store.List, overBudget func() bool) error {
	if head := log.Head(); s.at.Seq < head.Seq {
		s.restart(head)
	}
	for start := s.at.Off; s.at != log.Tail(); {
		if s.at.Off-start >= leastRead {
			if start = s.at.Off; overBudget() {
				return errUnfinished
			}
		}
		data, next := log.At(s.at)
		if !s.apply(data) {
			return store.Corrupt("entry %d of the list %x in %s is malformed", s.at.Seq, s.name.Key, s.name.Bucket)
		}
		s.at = next
	}
	return nil
}

// restart empties the copy, which is then read from at.
func (s *shard) restart(at store.Position) {
	if cap(s.heap) > 8 { // a map never shrinks
		s.ranks, s.heap = map[uint32]logged{}, nil
	}
	clear(s.ranks)
	s.at, s.heap = at, s.heap[:0]
}

// apply applies the log entry at s.at.
func (s *shard) apply(data []byte) (ok bool) {
	switch {
	case len(data) >= 5 && data[0] == logRemove:
		delete(s.ranks, be.Uint32(data[1:]))
		s.top() // an item that is reserved leaves the heap before it returns at the same rank
		s.weed()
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
// in s. tight means that the disk is full. The caller must have called catchUp.
func (s *shard) write(log *store.List, e entry, tight bool) {
	var buffer [1 + setSize]byte
	data := appendSet(append(buffer[:0], logSet), e)
	if e.none() {
		data = be.AppendUint32(append(buffer[:0], logRemove), e.id)
	}
	if s.append(log, data); len(s.ranks) == 0 {
		log.Trim(s.at)
		s.restart(s.at)
	} else if s.tooLong(log, tight) {
		s.clean(log)
	}
}

func (s *shard) tooLong(log *store.List, tight bool) bool {
	if tight {
		return log.Tail().Off-log.Head().Off >= uint64(tightSize*len(s.ranks)+logSlack)
	}
	return log.Bytes() >= uint64(logGrowth*setSize*len(s.ranks)+logSlack)
}

func (s *shard) append(log *store.List, data []byte) {
	s.apply(data)
	log.Append(data)
	s.at = log.Tail()
}

// clean trims the oldest entries of the log, and appends again what still holds of them.
func (s *shard) clean(log *store.List) {
	var kept []byte
	at := log.Head()
	for end := at.Bytes() + cleanBytes; at != s.at && at.Bytes() < end; {
		data, next := log.At(at)
		if data[0] == logSet {
			for item := range slices.Chunk(data[1:], setSize) {
				if l, ok := s.ranks[be.Uint32(item)]; ok && l.seq == uint32(at.Seq) {
					kept = append(kept, item...)
				}
			}
		}
		at = next
	}
	log.Trim(at)
	for items := range slices.Chunk(kept, cleanBytes) {
		s.append(log, append([]byte{logSet}, items...))
	}
}

func (s *shard) set(e entry) {
	old := s.ranks[e.id]
	if s.ranks[e.id] = (logged{e.rank, uint32(s.at.Seq)}); old.rank != e.rank {
		s.heap = append(s.heap, e)
		s.siftUp(len(s.heap)-1, e)
		s.weed()
	}
}

func (s *shard) outdated(e entry) bool { return s.ranks[e.id].rank != e.rank }

// weed looks at a few entries of a heap that has too many, and removes the outdated ones.
func (s *shard) weed() {
	for n := 0; n < 8 && len(s.heap) > 2*len(s.ranks)+heapSlack; n++ {
		if s.weedAt--; s.weedAt < 0 || s.weedAt >= len(s.heap) {
			s.weedAt = len(s.heap) - 1
		}
		if s.outdated(s.heap[s.weedAt]) {
			s.removeAt(s.weedAt)
		}
	}
}

// top returns the best item, or an entry whose rank is none.
func (s *shard) top() entry {
	for len(s.heap) > 0 {
		if e := s.heap[0]; !s.outdated(e) {
			return e
		}
		s.removeAt(0)
	}
	return entry{}
}

// siftUp puts e into the heap at i, or as far above as it belongs.
func (s *shard) siftUp(i int, e entry) {
	for ; i > 0 && e.before(s.heap[(i-1)/2].rank); i = (i - 1) / 2 {
		s.heap[i] = s.heap[(i-1)/2]
	}
	s.heap[i] = e
}

func (s *shard) removeAt(i int) {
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
