package filepubsub

import (
	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// A ledger moves one durable subscription's messages between their places, and
// keeps the counts right. It lasts from open to save, within one transaction, and
// can be used again so that its buffers are too.
type ledger struct {
	*record
	counters
	tx   *store.Tx
	list *store.List
	now  nanos

	saved      counters
	key, value []byte
	bundle     []parcel
}

// Members wait for work, and publishers for room.
func (r *record) work() store.Event { return r.event }
func (r *record) room() store.Event { return r.event + 1 }

func (l *ledger) open(tx *store.Tx, r *record) *ledger {
	l.record, l.tx, l.list, l.now = r, tx, tx.List(r.inbox()), nanosNow()
	l.counters = getCounters(tx, l.rowKey())
	l.saved = l.counters
	return l
}

func (l *ledger) save() {
	if l.counters != l.saved {
		l.value = l.appendCounters(l.value[:0])
		l.tx.Put(membersBucket, l.rowKey(), l.value)
		l.saved = l.counters
	}
	clear(l.bundle) // it points into the journal
	if cap(l.value) > 1<<20 {
		l.value = nil
	}
}

// rowKey is valid until it is called again.
func (l *ledger) rowKey(numbers ...uint64) []byte {
	l.key = appendRowKey(l.key[:0], l.id, numbers...)
	return l.key
}

func (l *ledger) putParcel(bucket store.Bucket, key []byte, p parcel) {
	l.value = p.append(l.value[:0])
	l.tx.Put(bucket, key, l.value)
}

func (l *ledger) putMember(m *memberRow) {
	l.value = m.append(l.value[:0])
	l.tx.Put(membersBucket, l.rowKey(m.number), l.value)
}

// size returns the bytes that count toward the limit.
func (l *ledger) size() uint64 { return l.list.Bytes() + l.bytes }

func (l *ledger) count(bucket store.Bucket) *uint64 {
	if bucket == parkedBucket {
		return &l.parked
	}
	return &l.retrying
}

// shelve adds a message to the retrying, or to the parked.
func (l *ledger) shelve(bucket store.Bucket, due nanos, p parcel) {
	p.deadline = 0
	if bucket == parkedBucket {
		l.putParcel(bucket, l.rowKey(p.id()), p)
	} else {
		l.putParcel(bucket, l.rowKey(uint64(due), p.id()), p)
		l.tx.Notify(l.work())
	}
	*l.count(bucket)++
	l.bytes += uint64(len(p.entry))
}

// unshelve undoes shelve.
func (l *ledger) unshelve(bucket store.Bucket, key []byte, p parcel) {
	l.tx.Delete(bucket, key)
	*l.count(bucket)--
	l.bytes -= uint64(len(p.entry))
	l.madeRoom()
}

func (l *ledger) madeRoom() {
	if l.overflow == engine.Block {
		l.tx.Notify(l.room())
	}
}

// release takes a message from a member. If that counts as a failure, the message
// may have had its last attempt.
func (l *ledger) release(m *memberRow, p parcel, due nanos, failed bool) {
	l.tx.Delete(unackedBucket, l.rowKey(m.number, p.id()))
	if m.letGo(p); !failed {
		p.excused++
	}
	if failed && l.maxAttempts > 0 && p.attempts-p.excused >= l.maxAttempts {
		l.shelve(parkedBucket, 0, p)
	} else {
		l.shelve(retryingBucket, due, p)
	}
}

// dismiss removes a member, and gives back what it holds.
func (l *ledger) dismiss(m memberRow, died bool) {
	for _, p := range l.held(m.number) {
		l.release(&m, p, 0, died)
	}
	l.tx.Delete(membersBucket, l.rowKey(m.number))
	l.acked += m.acked
}

// reap gives back what dead members hold, and what living ones hold past its
// deadline. It returns the number of dead, and what could make it worth reaping again.
func (l *ledger) reap() (dead int, next store.Wait) {
	var deadline nanos
	for m := range members(l.tx, l.id) {
		if l.tx.Large() { // the rest are for the next transaction
			deadline = l.now
			break
		}
		if !l.tx.Alive(m.owner) {
			l.dismiss(m, true)
			dead++
			continue
		}
		if m.unacked > 0 && m.deadline.passed(l.now) {
			l.enforceDeadlines(&m)
		}
		if m.unacked > 0 {
			deadline, next.Owners = deadline.sooner(m.deadline), append(next.Owners, m.owner)
		}
	}
	next.Event, next.Until = l.work(), deadline.time()
	return dead, next
}

func (l *ledger) enforceDeadlines(m *memberRow) {
	m.deadline = 0
	for _, p := range l.held(m.number) {
		if p.deadline.passed(l.now) {
			l.release(m, p, 0, true)
			l.tx.Notify(l.work()) // the member has a hand free, even if this was parked
		} else {
			m.deadline = m.deadline.sooner(p.deadline)
		}
	}
	l.putMember(m)
}

func (l *ledger) tooOld(published nanos) bool {
	return l.maxAge > 0 && published.add(l.maxAge) < l.now
}

// oldest returns when the first message of the backlog was published, if any.
func (l *ledger) oldest() nanos {
	head := l.list.Head()
	if head == l.list.Tail() {
		return 0
	}
	if l.headTime == 0 || l.headSeq != head.Seq {
		entry, _ := l.list.At(head)
		l.headSeq, l.headTime = head.Seq, stampOf(entry).time
	}
	return l.headTime
}

func (l *ledger) drop(n uint64) {
	l.dropped, l.unreported = l.dropped+n, l.unreported+n
	l.tx.Notify(l.work())
}

// expireBacklog drops the undelivered messages that are too old, if the policy is
// to drop.
func (l *ledger) expireBacklog() {
	if l.overflow != engine.DropOldest || l.maxAge == 0 || l.list.Len() == 0 || !l.tooOld(l.oldest()) {
		return
	}
	head := l.list.Head()
	for head != l.list.Tail() {
		entry, next := l.list.At(head)
		if !l.tooOld(stampOf(entry).time) {
			break
		}
		head = next
	}
	l.dropBacklog(head)
}

func (l *ledger) dropBacklog(head store.Position) {
	if n := head.Seq - l.list.Head().Seq; n > 0 {
		l.list.Trim(head)
		l.drop(n)
	}
}

// expire is expireBacklog for the parked and the retrying too. One that is delayed
// behind a younger one is left until its turn.
func (l *ledger) expire() {
	if l.expireBacklog(); l.overflow == engine.DropOldest && l.maxAge > 0 {
		for _, bucket := range shelves {
			l.dropShelved(bucket, func(p parcel) bool { return l.tooOld(stampOf(p.entry).time) })
		}
	}
}

// shelves are in the order in which they are dropped. Both are older than the backlog.
var shelves = [...]store.Bucket{parkedBucket, retryingBucket}

func (l *ledger) dropShelved(bucket store.Bucket, while func(parcel) bool) {
	if *l.count(bucket) == 0 {
		return
	}
	for key, p := range parcels(l.tx, bucket, rowKey(l.id)) {
		if !while(p) {
			return
		}
		l.unshelve(bucket, key, p)
		l.drop(1)
	}
}

// shed drops the oldest messages until the rest are within the limit, or only the
// newest is left.
func (l *ledger) shed() {
	for _, bucket := range shelves {
		l.dropShelved(bucket, func(parcel) bool { return l.size() > l.limit && l.list.Len()+l.parked+l.retrying > 1 })
	}
	head, tail := l.list.Head(), l.list.Tail()
	for tail.Bytes()-head.Bytes() > l.limit && tail.Seq-head.Seq > 1 {
		head = l.list.Skip(head)
	}
	l.dropBacklog(head)
}

// admits reports whether need more bytes are within the limits. With Refuse and
// Block, a backlog that is too old admits nothing.
func (l *ledger) admits(need uint64) bool {
	if l.overflow != engine.DropOldest && l.maxAge > 0 && l.list.Len() > 0 && l.tooOld(l.oldest()) {
		return false
	}
	size := l.size()
	return size+need <= l.limit || size == 0 && l.overflow == engine.Block
}

// tidy brings the subscription up to date with the clock and with deaths, and
// returns the number of dead members.
func (l *ledger) tidy() (dead int) {
	dead, _ = l.reap()
	l.expire()
	l.save()
	return dead
}
