package filepriority

import (
	"encoding/binary"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// Items have no rows of their own. A checkpoint rewrites every page that was touched, and
// random ids and priorities would touch a page each in a large queue. So a queue is split
// by id into shards, each a log that is only appended to, and one more log, the tops,
// has the best item of each shard. However large the queue, a checkpoint then touches a
// few pages for each shard. docs/file-format.md gives the bytes.
const (
	queuesBucket   store.Bucket = "priorities"        // name to record
	shardsBucket   store.Bucket = "priority.shards"   // a list for each queue's id and shard
	topsBucket     store.Bucket = "priority.tops"     // a list for each queue's id
	reservedBucket store.Bucket = "priority.reserved" // name and item to hold
)

const shardCount = 256

var be = binary.BigEndian

// shardOf spreads ids evenly, those with a common stride too.
func shardOf(id uint32) uint8 { return uint8(id * 0x9E3779B1 >> 24) }

func shardName(queue uint64, number uint8) store.ListName {
	return store.ListName{Bucket: shardsBucket, Key: string(append(be.AppendUint64(nil, queue), number))}
}

func topsName(queue uint64) store.ListName {
	return store.ListName{Bucket: topsBucket, Key: string(be.AppendUint64(nil, queue))}
}

// A rank is an item's place in the queue, which no other item shares. The zero rank stands for no item.
type rank struct {
	priority uint32
	// When the item reached its priority, from Tx.NextID. Split in two, it lets a rank take
	// 12 bytes of memory and not 16.
	high, low uint32
}

func newRank(priority uint32, since uint64) rank {
	return rank{priority, uint32(since >> 32), uint32(since)}
}

func (r rank) since() uint64 { return uint64(r.high)<<32 | uint64(r.low) }

func (r rank) none() bool { return r == rank{} }

func (r rank) before(other rank) bool {
	if r.priority != other.priority {
		return r.priority > other.priority
	}
	return r.since() < other.since()
}

// raised returns r after an update at the time now. The sum must fit.
func (r rank) raised(amount uint32, now uint64) rank {
	if amount == 0 && !r.none() {
		return r
	}
	return newRank(r.priority+amount, now)
}

// An entry is an item in its place.
type entry struct {
	id uint32
	rank
}

func (e entry) item() engine.PriorityItem { return engine.PriorityItem{ID: e.id, Priority: e.priority} }

// The entries of a log start with their kind.
const (
	logSet    = 's' // then id, priority and since, for one or more items
	logRemove = 'r' // then id
	logCut    = 'c' // then an item as in logSet; those that rank before it have been taken

	setSize = 16
)

func isSet(data []byte) bool    { return len(data)%setSize == 1 && data[0] == logSet }
func isRemove(data []byte) bool { return len(data) >= 5 && data[0] == logRemove }
func isCut(data []byte) bool    { return len(data) == 1+setSize && data[0] == logCut }

func appendEntry(dst []byte, e entry) []byte {
	return be.AppendUint64(be.AppendUint32(be.AppendUint32(dst, e.id), e.priority), e.since())
}

func parseEntry(data []byte) entry {
	return entry{be.Uint32(data), newRank(be.Uint32(data[4:]), be.Uint64(data[8:]))}
}

func malformedEntry(name store.ListName, at store.Position) error {
	return store.Corrupt("entry %d of the list %x in %s is malformed", at.Seq, name.Key, name.Bucket)
}

// A record is a queue's row.
type record struct {
	id, items, updates uint64
	holders            []holder
	deleted            bool // only its reservations are left to remove
}

// A holder is a handle that has reserved items.
type holder struct {
	owner store.Owner
	count uint64
}

func (r *record) append(dst []byte) []byte {
	dst = store.AppendUints(dst, r.id, r.items, r.updates, uint64(len(r.holders)))
	for _, h := range r.holders {
		dst = store.AppendUints(dst, uint64(h.owner), h.count)
	}
	if r.deleted {
		dst = append(dst, 1)
	}
	return dst
}

func (r *record) parse(value []byte) (ok bool) {
	d := store.NewDecoder(value)
	*r = record{id: d.Uint(), items: d.Uint(), updates: d.Uint(), holders: r.holders[:0]}
	for n := d.Uint(); n > 0 && d.OK(); n-- {
		r.holders = append(r.holders, holder{owner: store.Owner(d.Uint()), count: d.Uint()})
	}
	r.deleted = d.More()
	return d.OK() && r.id != 0
}

// A hold is the row of a reserved item.
type hold struct {
	owner     store.Owner
	token     uint64
	released  rank // the item's rank if the reservation is released
	confirmed rank // its rank if confirmed: none, unless it was updated while reserved
}

func (h hold) append(dst []byte) []byte {
	return store.AppendUints(dst, uint64(h.owner), h.token,
		uint64(h.released.priority), h.released.since(), uint64(h.confirmed.priority), h.confirmed.since())
}

func parseHold(value []byte) (h hold, ok bool) {
	d := store.NewDecoder(value)
	h = hold{
		owner: store.Owner(d.Uint()), token: d.Uint(),
		released: newRank(uint32(d.Uint()), d.Uint()), confirmed: newRank(uint32(d.Uint()), d.Uint()),
	}
	return h, d.OK() && !h.released.none()
}

// nameOf returns the name with which a key starts.
func nameOf(key []byte) string {
	d := store.NewDecoder(key)
	return string(d.Field())
}
