package filepubsub

import (
	"context"
	"errors"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

func (m *fileMember) Take(ctx context.Context, limit int, wait bool) ([]engine.Delivery, error) {
	if wait {
		m.takes.Add(1)
		defer m.takes.Add(-1)
	}
	for {
		t := taking{member: m, limit: limit, wait: wait}
		switch err := m.update(ctx, t.run); {
		case err != nil:
			return nil, err
		case t.dropped > 0:
			return nil, &pubsub.DroppedError{Count: t.dropped}
		case len(t.all) == 0:
			return nil, pubsub.ErrNoMessage
		}
		err := t.readLast(ctx, m.engine.store)
		if err == nil {
			return t.all, nil
		}
		rest := t.all[:len(t.all)-1]
		if m.giveBack(t.all[len(rest)]); len(rest) > 0 {
			return rest, nil
		}
		if !errors.Is(err, store.ErrBodyGone) { // which means that the member has lost it already
			return nil, err
		}
	}
}

// giveBack releases a delivery that never reached the caller.
func (m *fileMember) giveBack(d engine.Delivery) {
	receipts := []engine.Receipt{{ID: d.ID, Attempt: d.Attempt}}
	_ = m.engine.store.CleanUpBriefly(func(tx *store.Tx) error { // it goes on trying by itself
		dt, err := m.open(tx)
		if errors.Is(err, pubsub.ErrNotFound) || m.closed.Load() {
			return nil
		}
		tx.Fail(err)
		if row := m.row(dt); m.settle(dt, &row, receipts, engine.Verdict{Kind: verdictGiveBack}, 0) > 0 {
			m.putRow(dt, &row)
			dt.save()
		}
		return nil
	})
}

// A taking is one call of Take.
type taking struct {
	member *fileMember
	limit  int
	wait   bool

	scanned bool // it has started a scan for messages to reclaim, and has not waited since
	deliveries
	dropped uint64
	due     nanos // when the next delayed retry is due
}

// run is the transaction. It scans for messages to reclaim before it gives up, and otherwise
// once per reclaimInterval. It releases another slice of them only when it has handed out the
// last, so that consuming needs little space.
func (t *taking) run(dt *durableTx) error {
	m, r, tx := t.member, &t.member.reclaimer, dt.tx
	if size := min(t.limit, 1024) * (maxBatchBytes / 1024); size > smallBytes && !tx.DiskFull() {
		if err := tx.Reserve(size); err != nil {
			return err
		}
	}
	if dt.now-m.reclaimedAt > nanos(reclaimInterval) {
		t.startScan(dt)
	}
	for released := false; ; {
		if !r.scan(dt, false) || !dt.enforceLimits() {
			return tx.Continue()
		}
		// Drops are reported first, but never twice in a row, so that steady drops cannot
		// starve the member.
		row := m.row(dt)
		if dt.unreported == 0 || m.lossReported {
			if t.take(dt, &row); len(t.all) > 0 {
				m.lossReported = false
				return nil
			}
		}
		switch full := m.isFull(&row); {
		case dt.unreported > 0:
			t.dropped, dt.unreported, m.lossReported = dt.unreported, 0, true
			t.passOn(dt)
			return nil
		case !t.scanned:
			t.startScan(dt)
		case len(r.sources) == 0 || full && !row.deadline.passed(dt.now):
			return t.giveUp(dt, &row)
		case released:
			return tx.Continue()
		default:
			r.release(dt)
			if released = true; tx.DiskFull() { // the journal may have room for no more
				return tx.Continue()
			}
		}
	}
}

func (t *taking) startScan(dt *durableTx) {
	if !t.scanned {
		t.scanned, t.member.reclaimedAt = true, dt.now
		t.member.reclaimer.startScan()
	}
}

// passOn wakes other members if there may be work for them.
func (t *taking) passOn(dt *durableTx) {
	if dt.backlogLen()+dt.retrying > 0 || len(t.member.reclaimer.sources) > 0 {
		dt.tx.NotifyOne(dt.workEvent())
	}
}

// giveUp ends a transaction that has found nothing to take.
func (t *taking) giveUp(dt *durableTx, row *memberRow) error {
	m := t.member
	if !t.wait {
		return nil
	}
	m.reclaimer.noteChanges(dt)
	next := store.Wait{Event: dt.workEvent(), Owners: m.reclaimer.owners, Until: t.due.sooner(m.reclaimer.deadline).time()}
	if t.scanned = false; m.isFull(row) {
		m.waitsFull, next = true, store.Wait{Event: dt.workEvent(), Until: row.deadline.time(), Busy: true}
		t.passOn(dt) // the wake-up may have been meant for someone with room
	}
	return dt.tx.Wait(next)
}

// take delivers the retries that are due, and then messages from the backlog. To keep the order,
// it passes no message that is still to be released.
func (t *taking) take(dt *durableTx, row *memberRow) {
	m := t.member
	limit := min(t.limit, m.config.MaxUnacked-int(row.unacked), int(dt.retrying+dt.backlogLen()))
	if t.due = 0; limit <= 0 || m.isFull(row) {
		return
	}
	var deadline nanos
	if m.config.AckDeadline > 0 {
		deadline = dt.now.add(m.config.AckDeadline)
	}
	maxBytes := uint64(maxBatchBytes)
	if dt.tx.DiskFull() { // the journal may be small
		limit, maxBytes = min(limit, smallSteps), maxRowBytes
	}
	t.all = make([]engine.Delivery, 0, min(limit, 1024))
	more := func() bool { return len(t.all) < limit && t.size < maxBytes }
	deliver := func(p pendingMessage) pendingMessage {
		p.attempts, p.deadline = p.attempts+1, deadline
		t.add(dt, &m.parser, p)
		return p
	}
	retriesLeft := dt.retrying > 0 && !t.takeRetries(dt, more, deliver)
	retried := len(t.all) > 0
	if !retriesLeft && len(m.reclaimer.sources) == 0 {
		rows := batchWriter{dt: dt, member: m.number}
		for more() && dt.backlogLen() > 0 {
			s := dt.front()
			head := s.head
			for head != s.tail && more() {
				var p pendingMessage
				p.entry, p.body, head = s.list.Entry(head)
				rows.add(deliver(p))
			}
			rows.flush()
			dt.advance(s, head)
		}
	}
	if len(t.all) == 0 {
		return
	}
	if row.unacked == 0 {
		row.deadline = 0
	}
	row.unacked, row.bytes, row.deadline = row.unacked+uint64(len(t.all)), row.bytes+t.size, row.deadline.sooner(deadline)
	m.putRow(dt, row)
	dt.madeRoom()
	if t.passOn(dt); retried { // no publish has woken a member to learn who holds these
		dt.tx.NotifyOne(dt.workEvent())
	}
}

// takeRetries delivers retries while more says so, and reports whether none that is due is left.
func (t *taking) takeRetries(dt *durableTx, more func() bool, deliver func(pendingMessage) pendingMessage) (done bool) {
	m, moved := t.member, 0
	for key, p := range dt.waiting(retryingBucket, 0) {
		due := nanos(keyNumber(key))
		if due > dt.now {
			t.due = due
			break
		}
		if moved++; !more() || moved > maxBatchRetries || p.id() >= m.reclaimer.floor() {
			t.due = dt.now
			return false
		}
		if dt.removeWaiting(retryingBucket, key, p); dt.expires() && dt.tooOld(trailerOf(p.entry).time) {
			dt.drop(1)
		} else {
			dt.putPending(unackedBucket, dt.rowKey(m.number, p.id()), deliver(p))
		}
	}
	return true
}
