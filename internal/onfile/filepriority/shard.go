package filepriority

import (
	"errors"
	"slices"

	"github.com/rlitego/rlite-go/internal/store"
)

// A log is rewritten when it is logGrowth times the size of its items, plus logSlack. That
// bounds both the file and the cost of reading a shard in.
const (
	logGrowth = 3
	logSlack  = 512

	// tightSize is how much of the file a log may take for each item, if a removal or a release is
	// to make it longer on a full disk. So it grows by less than a sixteenth, which the store's
	// reserve allows for.
	tightSize = setSize + 1

	// stepBytes is how much of a log a transaction reads or rewrites between two looks at its budget,
	// and stepItems how many taken items it drops.
	stepBytes = 8 << 10
	stepItems = 512
	// mostPresized bounds the memory that is set up in one step for a shard's items.
	mostPresized = 4096
)

func tooLong(log *store.List, items int) bool {
	return log.Bytes() >= uint64(logGrowth*setSize*items+logSlack)
}

// errUnfinished means that the transaction has used its budget on work that comes before the
// call's own. It commits, and runs again.
var errUnfinished = errors.New("the work goes on in the next transaction")

// A budget reports whether the transaction has done enough.
type budget func() (spent bool)

func unlimited() bool { return false }

// A shard is a handle's in-memory copy of the items in one log. A list's positions only
// rise, so catchUp updates the copy by reading on from where it stopped.
//
// Taking the best item writes nothing to the log, so a queue does not grow as it is drained. The
// tops name the shard's new best item, and whatever the log ranks before that has been taken.
type shard struct {
	itemSet
	name store.ListName
	log  *store.List    // of the transaction that last called catchUp
	at   store.Position // how far the log has been read
	// uncut means that only the tops tell of some taken items. A logCut has to follow before
	// the shard gets a better top, and before the log is trimmed.
	uncut     bool
	rewriteTo uint64 // a rewrite is under way while the log's head is before this entry
}

func newShard(queue uint64, number uint8) *shard { return &shard{name: shardName(queue, number)} }

// catchUp reads what has been added to the log, or all of it if what it had read has been
// trimmed. It then drops the items before top. It returns errUnfinished if spent stops it.
func (s *shard) catchUp(tx *store.Tx, top rank, spent budget) error {
	s.log = tx.List(s.name)
	if s.at.Seq <= s.log.Head().Seq {
		s.restart()
	}
	unread := s.log.Tail().Off - s.at.Off
	for start := s.at.Off; s.at != s.log.Tail(); {
		if s.at.Off-start >= stepBytes {
			if start = s.at.Off; spent() {
				return errUnfinished
			}
		}
		data, next := s.log.At(s.at)
		if err := s.apply(data, spent); err != nil {
			return err
		}
		s.at = next
	}
	if unread > uint64(setSize*len(s.heap)/2) {
		s.purge()
	}
	return s.dropBefore(top, spent)
}

// restart empties the copy, which is then read from the log's head.
func (s *shard) restart() {
	s.reset(int(min(s.log.Bytes()/(logGrowth*setSize), mostPresized)))
	s.at, s.uncut = s.log.Head(), false
}

// apply applies the log entry at s.at. After errUnfinished it can be called again.
func (s *shard) apply(data []byte, spent budget) error {
	switch {
	case isSet(data):
		for data = data[1:]; len(data) > 0; data = data[setSize:] {
			s.set(parseEntry(data), uint32(s.at.Seq))
		}
	case isRemove(data):
		s.delete(be.Uint32(data[1:]))
	case isCut(data):
		if err := s.dropBefore(parseEntry(data[1:]).rank, spent); err != nil {
			return err
		}
		s.uncut = false
	default:
		return malformedEntry(s.name, s.at)
	}
	return nil
}

// dropBefore drops the items that rank before top, which have been taken.
func (s *shard) dropBefore(top rank, spent budget) error {
	for n := 1; len(s.heap) > 0 && !top.none() && s.top().before(top); n++ {
		if n%stepItems == 0 && spent() {
			return errUnfinished
		}
		s.delete(s.top().id)
		s.uncut = true
	}
	return nil
}

// The methods below need a shard that has caught up in this transaction.

// put sets an item's rank.
func (s *shard) put(e entry) {
	if e.before(s.top().rank) {
		s.cut()
	}
	var buffer [1 + setSize]byte
	s.set(e, uint32(s.at.Seq))
	s.append(appendEntry(append(buffer[:0], logSet), e))
}

// remove removes an item that the shard has. If that is its top, the caller changes the tops.
func (s *shard) remove(id uint32) {
	wasTop := s.top().id == id
	switch s.delete(id); {
	case len(s.ranks) == 0:
		s.log.Trim(s.at)
		s.restart()
	case wasTop:
		s.uncut = true
	default:
		var buffer [5]byte
		s.append(be.AppendUint32(append(buffer[:0], logRemove), id))
	}
}

// cut notes in the log which items have been taken.
func (s *shard) cut() {
	if s.uncut {
		var buffer [1 + setSize]byte
		s.append(appendEntry(append(buffer[:0], logCut), s.top()))
		s.uncut = false
	}
}

func (s *shard) append(data []byte) {
	s.log.Append(data)
	s.at = s.log.Tail()
}

// needsRewrite reports whether the log is too long, or is being rewritten. With tight,
// it may be hardly longer than its items.
func (s *shard) needsRewrite(tight bool) bool {
	head, items := s.log.Head(), len(s.ranks)
	return head.Seq < s.rewriteTo || tooLong(s.log, items) || tight && s.at.Off-head.Off >= uint64(tightSize*items+logSlack)
}

// rewrite trims all of the log, a step at a time, and appends again what still holds of it. It
// returns errUnfinished if spent stops it.
//
// The file frees a log's space in whole chunks. If every shard stopped in the middle of one,
// the copies could be more than a full disk has room for. So the caller finishes one shard first.
func (s *shard) rewrite(spent budget) error {
	if s.cut(); s.log.Head().Seq >= s.rewriteTo {
		s.rewriteTo = s.at.Seq
	}
	for s.rewriteOldest(); s.log.Head().Seq < s.rewriteTo; s.rewriteOldest() {
		if spent() {
			return errUnfinished
		}
	}
	return nil
}

func (s *shard) rewriteOldest() {
	var kept []byte
	at := s.log.Head()
	for end := at.Off + stepBytes; at.Seq < s.rewriteTo && at.Off < end; {
		data, next := s.log.At(at)
		if data[0] == logSet {
			for item := range slices.Chunk(data[1:], setSize) {
				if l, ok := s.ranks[be.Uint32(item)]; ok && l.seq == uint32(at.Seq) {
					kept = append(kept, item...)
				}
			}
		}
		at = next
	}
	s.log.Trim(at)
	for items := range slices.Chunk(kept, stepBytes/2) {
		for item := range slices.Chunk(items, setSize) {
			e := parseEntry(item)
			s.ranks[e.id] = logged{e.rank, uint32(s.at.Seq)}
		}
		s.log.Append([]byte{logSet}, items)
		s.at = s.log.Tail()
	}
}
