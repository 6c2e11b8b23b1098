package filepubsub

import (
	"encoding/hex"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// A durableTx is one durable subscription inside one transaction. It moves messages
// between the backlog, unacked, retrying and parked, and keeps the counters in step. Call
// open first and save last. A durableTx can be opened again, which reuses its buffers.
type durableTx struct {
	*record
	counters
	tx   *store.Tx
	list *store.List
	now  nanos

	steps      int // calls of spent
	saved      counters
	key, value []byte
	batch      []pendingMessage
}

// workEvent wakes the members that wait for a message, and roomEvent the publishers that
// wait for room.
func (r *record) workEvent() store.Event { return r.event }
func (r *record) roomEvent() store.Event { return r.event + 1 }

func (dt *durableTx) open(tx *store.Tx, r *record) *durableTx {
	dt.record, dt.tx, dt.list, dt.now = r, tx, tx.List(r.inbox()), nanosNow(tx)
	dt.counters = getCounters(tx, dt.rowKey())
	dt.saved, dt.steps = dt.counters, 0
	return dt
}

func (dt *durableTx) save() {
	if dt.counters != dt.saved {
		dt.value = dt.appendCounters(dt.value[:0])
		dt.tx.Put(membersBucket, dt.rowKey(), dt.value)
		dt.saved = dt.counters
	}
	clear(dt.batch) // its entries point into the journal's memory
	if cap(dt.value) > 1<<20 {
		dt.value = nil
	}
}

// rowKey returns a key for one of the subscription's rows. The result is valid until the
// next call.
func (dt *durableTx) rowKey(numbers ...uint64) []byte {
	dt.key = appendRowKey(dt.key[:0], dt.id, numbers...)
	return dt.key
}

// waitingKey is rowKey for the buckets that a purge empties. The generation, unless it is 0, replaces the
// last 16 digits of the id, so that a purge can discard all these rows at once.
func (dt *durableTx) waitingKey(numbers ...uint64) []byte {
	key := dt.rowKey(numbers...)
	if dt.generation != 0 {
		var generation [8]byte
		be.PutUint64(generation[:], dt.generation)
		hex.Encode(key[idDigits-16:], generation[:])
	}
	return key
}

// Work up to these sizes is never cut into slices, however slow the machine is.
const (
	smallSteps = 64
	smallBytes = 32 << 10
)

// spent counts one step of a loop, and reports whether the transaction has done enough.
func (dt *durableTx) spent() bool {
	dt.steps++
	written := dt.tx.Written()
	if written > smallBytes/2 && dt.tx.DiskFull() { // the journal cannot grow
		return true
	}
	return (dt.steps > smallSteps || written > smallBytes) && dt.tx.OverBudget()
}

func (dt *durableTx) putPending(bucket store.Bucket, key []byte, p pendingMessage) {
	dt.value = p.append(dt.value[:0])
	dt.tx.PutRow(bucket, store.Row{Key: key, Value: dt.value, Body: p.body})
}

func (dt *durableTx) putMember(m *memberRow) {
	dt.value = m.append(dt.value[:0])
	dt.tx.Put(membersBucket, dt.rowKey(m.number), dt.value)
}

// size returns the bytes that count toward the limit.
func (dt *durableTx) size() uint64 { return dt.backlogBytes() + dt.bytes }

func (dt *durableTx) count(bucket store.Bucket) *uint64 {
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
func (dt *durableTx) addWaiting(bucket store.Bucket, due nanos, p pendingMessage) {
	p.deadline, p.received = 0, 0
	if bucket == retryingBucket {
		dt.putPending(bucket, dt.waitingKey(uint64(due), p.id()), p)
		dt.tx.NotifyOne(dt.workEvent())
		dt.wakeAllFor(p)
	} else {
		dt.putPending(bucket, dt.waitingKey(p.id()), p)
	}
	*dt.count(bucket)++
	dt.bytes += p.size()
}

// removeWaiting deletes a message from one of waitingBuckets. The caller sees to the message's key.
func (dt *durableTx) removeWaiting(bucket store.Bucket, key []byte, p pendingMessage) {
	dt.tx.Delete(bucket, key)
	*dt.count(bucket)--
	dt.bytes -= p.size()
	dt.madeRoom()
	dt.wakeAllFor(p)
}

// dropOne is removeWaiting for a message that is lost at a limit.
func (dt *durableTx) dropOne(bucket store.Bucket, key []byte, p pendingMessage) {
	dt.removeWaiting(bucket, key, p)
	dt.leaveLine(bucket, p)
	dt.drop(1)
}

func (dt *durableTx) madeRoom() {
	if dt.overflow == engine.Block {
		dt.tx.Notify(dt.roomEvent())
	}
}

func (dt *durableTx) tooOld(published nanos) bool {
	return dt.maxAge > 0 && published.add(dt.maxAge) < dt.now
}

func (dt *durableTx) drop(n uint64) {
	dt.dropped, dt.unreported = dt.dropped+n, dt.unreported+n
	dt.tx.Notify(dt.workEvent())
}

// waitingBuckets hold the messages that have left the backlog and are with no member, in the order
// in which they are dropped. All hold older messages than the backlog does.
var waitingBuckets = [...]store.Bucket{parkedBucket, retryingBucket, blockedBucket}

// admits reports whether need more bytes are within the limits. With Refuse and
// Block, a backlog that is too old admits nothing.
func (dt *durableTx) admits(need uint64) bool {
	if dt.overflow != engine.DropOldest && dt.maxAge > 0 && dt.undelivered() > 0 && dt.tooOld(dt.oldestUndelivered()) {
		return false
	}
	size := dt.size()
	return size+need <= dt.limit || size == 0 && dt.overflow == engine.Block
}

func (dt *durableTx) expires() bool { return dt.overflow == engine.DropOldest && dt.maxAge > 0 }

// enforceLimits drops the messages that are too old, and those that trimToLimit has left. It
// reports whether it has finished. It stops at the first young message in each bucket, so an
// old message that is due after a young one is dropped later.
func (dt *durableTx) enforceLimits() (done bool) {
	if dt.shedding {
		if dt.trimToLimit(); dt.shedding {
			return false
		}
	}
	dt.expireBacklog()
	return !dt.expires() || dt.dropWaiting(func(p pendingMessage) bool { return dt.tooOld(trailerOf(p.entry).time) })
}

// dropWaiting drops messages from the start of each of waitingBuckets, while a condition holds.
// It reports whether it has finished.
func (dt *durableTx) dropWaiting(while func(pendingMessage) bool) (done bool) {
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

// trimToLimit drops the oldest messages until the rest are within the limit, or only the
// newest is left. If there are too many, it sets shedding, and later calls drop the rest.
func (dt *durableTx) trimToLimit() {
	if dt.shedding = false; dt.overflow != engine.DropOldest {
		return
	}
	dt.shedding = !dt.dropWaiting(func(pendingMessage) bool {
		return dt.size() > dt.limit && dt.undelivered()+dt.parked+dt.retrying > 1
	})
	// A backlog over the limit by itself is trimmed only once nothing older is left, since the
	// room that this makes would otherwise save older messages.
	if !dt.shedding {
		dt.shedBacklog()
	}
}
