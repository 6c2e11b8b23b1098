package durable

import (
	"context"
	"errors"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/pubsub"
)

func (m *fileMember) Take(ctx context.Context, limit int, wait bool) ([]engine.Delivery, error) {
	if wait {
		m.takes.Add(1)
		defer m.takes.Add(-1)
	}
	for diskFull := false; ; {
		t := taking{member: m, limit: limit, wait: wait, diskFull: diskFull}
		switch err := m.update(ctx, t.run); {
		case t.askedForSpace && dberr.IsDiskFull(err) && !store.Committed(err):
			diskFull = true
			continue
		case !store.Committed(err):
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
		if row := m.row(dt); m.settle(dt, &row, receipts, engine.Verdict{Kind: engine.VerdictRelease}, 0) > 0 {
			m.putRow(dt, &row)
			dt.Save()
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
	due     schema.Nanos // when the next delayed retry is due

	draining   bool // the next message is a suspect, for which the member must first hold nothing
	unfinished bool // the transaction has run out of time while it set messages aside

	// Setting aside a message whose key is busy takes space, so it has to be admitted. So does
	// taking any message from the backlog, while Tx.MayHold says no.
	mayBlock      bool // this transaction has been admitted
	stuck         bool // the backlog starts with such a message, and the transaction has not been admitted
	askedForSpace bool
	diskFull      bool // it has been refused since the last wait
}

// run is the transaction. It scans for messages to reclaim before it gives up, and otherwise
// once per reclaimInterval. It releases another slice of them only when it has handed out the
// last, so that consuming needs little space.
func (t *taking) run(dt *Tx) error {
	m, r, tx := t.member, &t.member.reclaimer, dt.tx
	if err := t.askForRoom(tx); err != nil {
		return err
	}
	if dt.Now-m.reclaimedAt > schema.Nanos(reclaimInterval) {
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
		switch full := m.isFull(&row) || t.draining; {
		case dt.unreported > 0:
			t.dropped, dt.unreported, m.lossReported = dt.unreported, 0, true
			t.passOn(dt)
			return nil
		case t.unfinished || t.stuck && !t.diskFull:
			return tx.Continue()
		case !t.scanned:
			t.startScan(dt)
		case len(r.sources) == 0 || full && !row.deadline.Passed(dt.Now):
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

func (t *taking) askForRoom(tx *store.Tx) error {
	size := min(t.limit, 1024) * (maxBatchBytes / 1024)
	if t.mayBlock = t.stuck && !t.diskFull; t.mayBlock {
		t.askedForSpace = true
		return tx.Admit(max(size, smallBytes))
	} else if size > smallBytes && !tx.DiskFull() {
		return tx.Reserve(size)
	}
	return nil
}

func (t *taking) startScan(dt *Tx) {
	if !t.scanned {
		t.scanned, t.member.reclaimedAt = true, dt.Now
		t.member.reclaimer.startScan()
	}
}

// passOn wakes other members if there may be work for them.
func (t *taking) passOn(dt *Tx) {
	if dt.backlogLen()+dt.retrying+dt.ready > 0 || len(t.member.reclaimer.sources) > 0 {
		dt.tx.NotifyOne(dt.WorkEvent())
	}
}

// giveUp ends a transaction that has found nothing to take.
func (t *taking) giveUp(dt *Tx, row *memberRow) error {
	m := t.member
	if !t.wait {
		return nil
	}
	m.reclaimer.noteChanges(dt)
	if t.stuck { // nothing announces that the disk has space again
		t.due, t.diskFull = t.due.Sooner(dt.Now.Add(rescanDelay)), false
	}
	next := store.Wait{Event: dt.WorkEvent(), Owners: m.reclaimer.owners, Until: t.due.Sooner(m.reclaimer.deadline).Time()}
	if t.scanned = false; m.isFull(row) || t.draining {
		m.waitsFull, next = true, store.Wait{Event: dt.WorkEvent(), Until: row.deadline.Time(), Busy: true}
		t.passOn(dt) // the wake-up may have been meant for someone with room
	}
	return dt.tx.Wait(next)
}
