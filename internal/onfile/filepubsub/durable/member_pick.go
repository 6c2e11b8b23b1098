package durable

import (
	"bytes"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
)

// A picking chooses the messages that one transaction of a Take delivers.
type picking struct {
	*taking
	dt       *Tx
	row      *memberRow
	room     int // in messages
	maxBytes uint64
	deadline schema.Nanos
	moved    int // messages that have had a row of their own
}

// take delivers the retries that are due, then the messages whose key has become free, and then
// messages from the backlog. To keep the order, it passes no message that is still to be released.
func (t *taking) take(dt *Tx, row *memberRow) {
	m := t.member
	t.due, t.draining, t.unfinished, t.stuck = 0, false, false, false
	k := picking{taking: t, dt: dt, row: row, maxBytes: maxBatchBytes}
	k.room = min(t.limit, m.config.MaxUnacked-int(row.unacked), int(dt.retrying+dt.ready+dt.backlogLen()))
	if k.room <= 0 || m.isFull(row) {
		return
	}
	if m.config.AckDeadline > 0 {
		k.deadline = dt.Now.Add(m.config.AckDeadline)
	}
	if dt.tx.DiskFull() { // the journal may be small
		k.room, k.maxBytes = min(k.room, smallSteps), maxRowBytes
	}
	t.all = engine.NewDeliveries(min(k.room, 1024))
	row.isolating = false
	if (dt.retrying == 0 || k.takeRetries()) && len(m.reclaimer.sources) == 0 && (dt.ready == 0 || k.takeReady()) {
		k.takeBacklog()
	}
	if len(t.all) == 0 {
		return
	}
	if row.unacked == 0 {
		row.deadline = 0
	}
	row.unacked, row.bytes, row.deadline = row.unacked+uint64(len(t.all)), row.bytes+t.size, row.deadline.Sooner(k.deadline)
	m.putRow(dt, row)
	dt.madeRoom()
	if t.passOn(dt); k.moved > 0 { // no publish has woken a member to learn who holds these
		dt.tx.NotifyOne(dt.WorkEvent())
	}
}

func (k *picking) more() bool {
	return len(k.all) < k.room && k.size+k.errorBytes < k.maxBytes && k.moved < maxBatchRetries
}

// spent is [Tx.spent] for the work that keys make.
func (k *picking) spent() bool {
	k.unfinished = k.dt.spent()
	return k.unfinished
}

// deliver starts an attempt. The caller stores the message.
func (k *picking) deliver(p *pendingMessage) {
	p.attempts, p.deadline, p.received = p.attempts+1, k.deadline, k.dt.Now
	k.add(k.dt, &k.member.parser, p)
}

// move delivers a message of retrying or blocked, which is the head of its key if it has one.
func (k *picking) move(bucket store.Bucket, rowKey []byte, p pendingMessage) {
	dt, key := k.dt, p.key()
	dt.removeWaiting(bucket, rowKey, p)
	dt.setHeadWaits(key, false)
	dt.holdKey(key)
	k.deliver(&p)
	dt.putPending(unackedBucket, dt.rowKey(k.member.number, p.id()), p)
}

// takeRetries delivers retries, and reports whether other messages may follow them.
func (k *picking) takeRetries() (done bool) {
	dt := k.dt
	for key, p := range dt.waiting(retryingBucket, 0) {
		suspect := p.shared > 0
		switch due := schema.Nanos(keyNumber(key)); {
		case due > dt.Now:
			k.due = due
			return true
		case !k.more() || p.id() >= k.member.reclaimer.floor() || suspect && len(k.all) > 0:
			k.due = dt.Now
			return false
		case dt.expires() && dt.tooOld(schema.TrailerOf(p.entry).Time):
			dt.dropOne(retryingBucket, key, p)
		case p.needsIsolation() && k.row.unacked > 0:
			k.draining = true
			return false
		default:
			if k.move(retryingBucket, key, p); suspect {
				k.row.isolating, k.moved = p.needsIsolation(), 1
				return false
			}
		}
		k.moved++
	}
	return true
}

// takeReady delivers the blocked messages whose turn has come, and reports whether none is left.
func (k *picking) takeReady() (done bool) {
	dt := k.dt
	for key := range dt.tx.Scan(readyBucket, bytes.Clone(dt.waitingKey())) {
		if !k.more() || len(k.all) > 0 && k.spent() {
			return false
		}
		p := parsePending(dt.tx, blockedBucket, dt.tx.Row(blockedBucket, key))
		k.move(blockedBucket, key, p)
		dt.unready(p.id())
		if k.moved++; dt.ready == 0 {
			break
		}
	}
	return true
}

// takeBacklog delivers messages from the backlog, and sets aside those whose key is busy.
func (k *picking) takeBacklog() {
	dt, m := k.dt, k.member
	k.stuck = !k.mayBlock && !dt.tx.MayHold(dt.retrying+dt.parked+k.row.unacked) && dt.backlogLen() > 0
	rows := batchWriter{dt: dt, member: m.number}
	more := func() bool { return k.more() && !k.stuck && !k.unfinished }
	for more() && dt.backlogLen() > 0 {
		s := dt.front()
		head := s.head
		for head != s.tail && more() {
			var p pendingMessage
			var next store.Position
			p.entry, p.body, next = s.list.Entry(head)
			key := p.key()
			if !dt.keyIsBusy(key) {
				dt.holdKey(key)
				k.deliver(&p)
				rows.add(&p)
			} else if k.mayBlock = k.mayBlock || dt.tx.HasRoom(smallBytes); !k.mayBlock {
				k.stuck = true
				break
			} else {
				rows.flush() // no other message may lie within a batch's range
				dt.block(key, p)
			}
			if head = next; len(key) > 0 {
				k.spent()
			}
		}
		if rows.flush(); head != s.head {
			dt.advance(s, head)
		}
	}
}
