package durable

import (
	"encoding/binary"
	"encoding/hex"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
)

// A Tx is one durable subscription inside one transaction. It moves messages
// between the backlog, unacked, retrying and parked, and keeps the counters in step. Call
// Open first and Save last. A Tx can be opened again, which reuses its buffers.
type Tx struct {
	*schema.Record
	counters
	tx   *store.Tx
	list *store.List
	Now  schema.Nanos

	steps int      // calls of spent
	saved counters // as they are stored
	// version is that of the bucket members when saved was read, plus this Tx's own changes of
	// it. While the bucket has that version, Open need not read the counters again.
	version uint64

	key, value []byte
	batch      []pendingMessage
}

// Open starts work on the subscription r, and returns dt.
func (dt *Tx) Open(tx *store.Tx, r *schema.Record) *Tx {
	if version := tx.Version(membersBucket); dt.Record != r || dt.tx != tx || dt.version != version {
		dt.key = appendRowKey(dt.key[:0], r.ID)
		dt.saved = getCounters(tx, dt.key)
		dt.Record, dt.tx, dt.version = r, tx, version
	}
	dt.counters, dt.list, dt.Now, dt.steps = dt.saved, tx.List(r.Inbox()), schema.Now(tx), 0
	return dt
}

// Save writes the counters, if they have changed.
func (dt *Tx) Save() {
	if dt.counters != dt.saved {
		dt.value = dt.appendCounters(dt.value[:0])
		dt.tx.Put(membersBucket, dt.rowKey(), dt.value)
		dt.saved, dt.version = dt.counters, dt.version+1
	}
	clear(dt.batch) // its entries point into the journal's memory
	if cap(dt.value) > 1<<20 {
		dt.value = nil
	}
}

// rowKey returns a key for one of the subscription's rows. The result is valid until the
// next call.
func (dt *Tx) rowKey(numbers ...uint64) []byte {
	dt.key = appendRowKey(dt.key[:0], dt.ID, numbers...)
	return dt.key
}

// waitingKey is rowKey for the buckets that a purge empties. The generation, unless it is 0, replaces the
// last 16 digits of the id, so that a purge can discard all these rows at once.
func (dt *Tx) waitingKey(numbers ...uint64) []byte {
	key := dt.rowKey(numbers...)
	if dt.generation != 0 {
		var generation [8]byte
		binary.BigEndian.PutUint64(generation[:], dt.generation)
		hex.Encode(key[schema.IDDigits-16:], generation[:])
	}
	return key
}

// Work up to these sizes is never cut into slices, however slow the machine is.
const (
	smallSteps = 64
	smallBytes = 32 << 10
)

// spent counts one step of a loop, and reports whether the transaction has done enough.
func (dt *Tx) spent() bool {
	dt.steps++
	written := dt.tx.Written()
	if written > smallBytes/2 && dt.tx.DiskFull() { // the journal cannot grow
		return true
	}
	return (dt.steps > smallSteps || written > smallBytes) && dt.tx.OverBudget()
}

func (dt *Tx) putPending(bucket store.Bucket, key []byte, p pendingMessage) {
	dt.value = p.append(dt.value[:0])
	dt.tx.PutRow(bucket, store.Row{Key: key, Value: dt.value, Body: p.body})
}

func (dt *Tx) putMember(m *memberRow) {
	dt.value = m.append(dt.value[:0])
	dt.tx.Put(membersBucket, dt.rowKey(m.number), dt.value)
	dt.version++
}

// size returns the bytes that count toward the limit.
func (dt *Tx) size() uint64 { return dt.backlogBytes() + dt.bytes }

func (dt *Tx) count(bucket store.Bucket) *uint64 {
	switch bucket {
	case parkedBucket:
		return &dt.parked
	case blockedBucket:
		return &dt.blocked
	}
	return &dt.retrying
}

// addWaiting stores a message that no member holds in one of waitingBuckets. due applies only to
// retrying. The caller sees to the message's key.
func (dt *Tx) addWaiting(bucket store.Bucket, due schema.Nanos, p pendingMessage) {
	p.deadline, p.received = 0, 0
	if bucket == retryingBucket {
		dt.putPending(bucket, dt.waitingKey(uint64(due), p.id()), p)
		dt.tx.NotifyOne(dt.WorkEvent())
		dt.wakeAllFor(p)
	} else {
		dt.putPending(bucket, dt.waitingKey(p.id()), p)
	}
	*dt.count(bucket)++
	dt.bytes += p.size()
}

// removeWaiting deletes a message from one of waitingBuckets. The caller sees to the message's key.
func (dt *Tx) removeWaiting(bucket store.Bucket, key []byte, p pendingMessage) {
	dt.tx.Delete(bucket, key)
	*dt.count(bucket)--
	dt.bytes -= p.size()
	dt.madeRoom()
	dt.wakeAllFor(p)
}

// dropOne is removeWaiting for a message that is lost at a limit.
func (dt *Tx) dropOne(bucket store.Bucket, key []byte, p pendingMessage) {
	dt.removeWaiting(bucket, key, p)
	dt.leaveLine(bucket, p)
	dt.drop(1)
}

func (dt *Tx) madeRoom() {
	if dt.Overflow == engine.Block {
		dt.tx.Notify(dt.RoomEvent())
	}
}

func (dt *Tx) tooOld(published schema.Nanos) bool {
	return dt.MaxAge > 0 && published.Add(dt.MaxAge) < dt.Now
}

func (dt *Tx) drop(n uint64) {
	dt.dropped, dt.unreported = dt.dropped+n, dt.unreported+n
	dt.tx.Notify(dt.WorkEvent())
}

// waitingBuckets hold the messages that have left the backlog and are with no member, in the order
// in which they are dropped. All hold older messages than the backlog does.
var waitingBuckets = [...]store.Bucket{parkedBucket, retryingBucket, blockedBucket}

// Admits reports whether need more bytes are within the limits. With Refuse and
// Block, a backlog that is too old admits nothing.
func (dt *Tx) Admits(need uint64) bool {
	if dt.Overflow != engine.DropOldest && dt.MaxAge > 0 && dt.undelivered() > 0 && dt.tooOld(dt.oldestUndelivered()) {
		return false
	}
	size := dt.size()
	return size+need <= dt.Limit || size == 0 && dt.Overflow == engine.Block
}

func (dt *Tx) expires() bool { return dt.Overflow == engine.DropOldest && dt.MaxAge > 0 }

// enforceLimits drops the messages that are too old, and those that TrimToLimit has left. It
// reports whether it has finished. It stops at the first young message in each bucket, so an
// old message that is due after a young one is dropped later.
func (dt *Tx) enforceLimits() (done bool) {
	if dt.shedding {
		if dt.TrimToLimit(); dt.shedding {
			return false
		}
	}
	dt.expireBacklog()
	return !dt.expires() || dt.dropWaiting(func(p pendingMessage) bool { return dt.tooOld(schema.TrailerOf(p.entry).Time) })
}

// dropWaiting drops messages from the start of each of waitingBuckets, while a condition holds.
// It reports whether it has finished.
func (dt *Tx) dropWaiting(while func(pendingMessage) bool) (done bool) {
	for _, bucket := range waitingBuckets {
		if *dt.count(bucket) == 0 {
			continue
		}
		for key, p := range dt.waiting(bucket, 0) {
			if !while(p) {
				break
			}
			if dt.spent() {
				return false
			}
			dt.dropOne(bucket, key, p)
		}
	}
	return true
}

// TrimToLimit drops the oldest messages until the rest are within the limit, or only the
// newest is left. If there are too many, it sets shedding, and later calls drop the rest.
func (dt *Tx) TrimToLimit() {
	if dt.shedding = false; dt.Overflow != engine.DropOldest {
		return
	}
	dt.shedding = !dt.dropWaiting(func(pendingMessage) bool {
		return dt.size() > dt.Limit && dt.undelivered()+dt.parked+dt.retrying > 1
	})
	// A backlog over the limit by itself is trimmed only once nothing older is left, since the
	// room that this makes would otherwise save older messages.
	if !dt.shedding {
		dt.shedBacklog()
	}
}
