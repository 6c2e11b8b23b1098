package filepubsub

import (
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

	saved      counters
	key, value []byte
	batch      []pendingMessage
}

// workEvent wakes the members that wait for a message, and roomEvent the publishers that
// wait for room.
func (r *record) workEvent() store.Event { return r.event }
func (r *record) roomEvent() store.Event { return r.event + 1 }

func (dt *durableTx) open(tx *store.Tx, r *record) *durableTx {
	dt.record, dt.tx, dt.list, dt.now = r, tx, tx.List(r.inbox()), nanosNow()
	dt.counters = getCounters(tx, dt.rowKey())
	dt.saved = dt.counters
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

func (dt *durableTx) putPending(bucket store.Bucket, key []byte, p pendingMessage) {
	dt.value = p.append(dt.value[:0])
	dt.tx.Put(bucket, key, dt.value)
}

func (dt *durableTx) putMember(m *memberRow) {
	dt.value = m.append(dt.value[:0])
	dt.tx.Put(membersBucket, dt.rowKey(m.number), dt.value)
}

// size returns the bytes that count toward the limit.
func (dt *durableTx) size() uint64 { return dt.list.Bytes() + dt.bytes }

func (dt *durableTx) count(bucket store.Bucket) *uint64 {
	if bucket == parkedBucket {
		return &dt.parked
	}
	return &dt.retrying
}

// addWaiting stores a message that no member holds in bucket, which is retrying or parked.
// due applies only to retrying.
func (dt *durableTx) addWaiting(bucket store.Bucket, due nanos, p pendingMessage) {
	p.deadline = 0
	if bucket == parkedBucket {
		dt.putPending(bucket, dt.rowKey(p.id()), p)
	} else {
		dt.putPending(bucket, dt.rowKey(uint64(due), p.id()), p)
		dt.tx.Notify(dt.workEvent())
	}
	*dt.count(bucket)++
	dt.bytes += uint64(len(p.entry))
}

// removeWaiting deletes a retrying or parked message.
func (dt *durableTx) removeWaiting(bucket store.Bucket, key []byte, p pendingMessage) {
	dt.tx.Delete(bucket, key)
	*dt.count(bucket)--
	dt.bytes -= uint64(len(p.entry))
	dt.madeRoom()
}

func (dt *durableTx) madeRoom() {
	if dt.overflow == engine.Block {
		dt.tx.Notify(dt.roomEvent())
	}
}

// release takes a message from a member and queues it for a retry at due. If failed is
// set, the attempt counts toward MaxAttempts, and a message that reaches that limit is
// parked instead.
func (dt *durableTx) release(m *memberRow, p pendingMessage, due nanos, failed bool) {
	dt.tx.Delete(unackedBucket, dt.rowKey(m.number, p.id()))
	if m.subtract(p); !failed {
		p.uncounted++
	}
	if failed && dt.maxAttempts > 0 && p.attempts-p.uncounted >= dt.maxAttempts {
		dt.addWaiting(parkedBucket, 0, p)
	} else {
		dt.addWaiting(retryingBucket, due, p)
	}
}

// removeMember deletes a member and releases its unacknowledged messages. If it died,
// their attempts count as failures.
func (dt *durableTx) removeMember(m memberRow, died bool) {
	for _, p := range dt.splitUnacked(m.number) {
		dt.release(&m, p, 0, died)
	}
	dt.tx.Delete(membersBucket, dt.rowKey(m.number))
	dt.acked += m.acked
}

// reclaim releases the messages of dead members, and those past their acknowledgement
// deadline. It returns the number of dead members, and a Wait that ends when there may be
// more to take or reclaim.
func (dt *durableTx) reclaim() (dead int, next store.Wait) {
	var deadline nanos
	for m := range members(dt.tx, dt.id) {
		if dt.tx.Large() { // the rest are for the next transaction
			deadline = dt.now
			break
		}
		if !dt.tx.Alive(m.owner) {
			dt.removeMember(m, true)
			dead++
			continue
		}
		if m.unacked > 0 && m.deadline.passed(dt.now) {
			dt.enforceDeadlines(&m)
		}
		if m.unacked > 0 {
			deadline, next.Owners = deadline.sooner(m.deadline), append(next.Owners, m.owner)
		}
	}
	next.Event, next.Until = dt.workEvent(), deadline.time()
	return dead, next
}

func (dt *durableTx) enforceDeadlines(m *memberRow) {
	m.deadline = 0
	for _, p := range dt.splitUnacked(m.number) {
		if p.deadline.passed(dt.now) {
			dt.release(m, p, 0, true)
			dt.tx.Notify(dt.workEvent()) // the member can take another message, even if this one was parked
		} else {
			m.deadline = m.deadline.sooner(p.deadline)
		}
	}
	dt.putMember(m)
}

func (dt *durableTx) tooOld(published nanos) bool {
	return dt.maxAge > 0 && published.add(dt.maxAge) < dt.now
}

// oldest returns when the first message of the backlog was published, if any.
func (dt *durableTx) oldest() nanos {
	head := dt.list.Head()
	if head == dt.list.Tail() {
		return 0
	}
	if dt.headTime == 0 || dt.headSeq != head.Seq {
		entry, _ := dt.list.At(head)
		dt.headSeq, dt.headTime = head.Seq, trailerOf(entry).time
	}
	return dt.headTime
}

func (dt *durableTx) drop(n uint64) {
	dt.dropped, dt.unreported = dt.dropped+n, dt.unreported+n
	dt.tx.Notify(dt.workEvent())
}

// expireBacklog drops the undelivered messages that are too old, if the policy is
// to drop.
func (dt *durableTx) expireBacklog() {
	if dt.overflow != engine.DropOldest || dt.maxAge == 0 || dt.list.Len() == 0 || !dt.tooOld(dt.oldest()) {
		return
	}
	head := dt.list.Head()
	for head != dt.list.Tail() {
		entry, next := dt.list.At(head)
		if !dt.tooOld(trailerOf(entry).time) {
			break
		}
		head = next
	}
	dt.dropBacklog(head)
}

func (dt *durableTx) dropBacklog(head store.Position) {
	if n := head.Seq - dt.list.Head().Seq; n > 0 {
		dt.list.Trim(head)
		dt.drop(n)
	}
}

// expire drops the undelivered, parked and retrying messages that are too old, if the
// policy is DropOldest. It stops at the first young message in each bucket, so an old
// message that is due after a young one is dropped later.
func (dt *durableTx) expire() {
	if dt.expireBacklog(); dt.overflow == engine.DropOldest && dt.maxAge > 0 {
		for _, bucket := range waitingBuckets {
			dt.dropWaiting(bucket, func(p pendingMessage) bool { return dt.tooOld(trailerOf(p.entry).time) })
		}
	}
}

// waitingBuckets hold the messages that wait for a retry, in the order in which they are
// dropped. Both hold older messages than the backlog does.
var waitingBuckets = [...]store.Bucket{parkedBucket, retryingBucket}

func (dt *durableTx) dropWaiting(bucket store.Bucket, while func(pendingMessage) bool) {
	if *dt.count(bucket) == 0 {
		return
	}
	for key, p := range pendingMessages(dt.tx, bucket, rowKey(dt.id)) {
		if !while(p) {
			return
		}
		dt.removeWaiting(bucket, key, p)
		dt.drop(1)
	}
}

// trimToLimit drops the oldest messages until the rest are within the limit, or only the
// newest is left.
func (dt *durableTx) trimToLimit() {
	for _, bucket := range waitingBuckets {
		dt.dropWaiting(bucket, func(pendingMessage) bool { return dt.size() > dt.limit && dt.list.Len()+dt.parked+dt.retrying > 1 })
	}
	head, tail := dt.list.Head(), dt.list.Tail()
	for tail.Bytes()-head.Bytes() > dt.limit && tail.Seq-head.Seq > 1 {
		head = dt.list.Skip(head)
	}
	dt.dropBacklog(head)
}

// admits reports whether need more bytes are within the limits. With Refuse and
// Block, a backlog that is too old admits nothing.
func (dt *durableTx) admits(need uint64) bool {
	if dt.overflow != engine.DropOldest && dt.maxAge > 0 && dt.list.Len() > 0 && dt.tooOld(dt.oldest()) {
		return false
	}
	size := dt.size()
	return size+need <= dt.limit || size == 0 && dt.overflow == engine.Block
}

// refresh reclaims messages from dead and late members, drops expired ones, and saves. It
// returns the number of dead members.
func (dt *durableTx) refresh() (dead int) {
	dead, _ = dt.reclaim()
	dt.expire()
	dt.save()
	return dead
}
