package durable

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

const (
	// maxBatchBytes ends a batch once reached, so that a batch fits in the journal.
	maxBatchBytes = 256 << 10
	// maxBatchRetries ends a batch that has so many retries, each of which moves a row.
	maxBatchRetries = 1024
	// maxUnackedBytes stops deliveries to a member that holds this much.
	maxUnackedBytes = 64 << 20
	// reclaimInterval is how often a busy member checks for dead members and missed
	// deadlines.
	reclaimInterval = 5 * time.Millisecond
)

// fileMember is the [engine.Member] on a database file.
type fileMember struct {
	engine   *Subscriptions
	config   engine.MemberConfig
	id       string // of the subscription
	number   uint64
	closed   atomic.Bool
	panicked atomic.Bool  // it was closed during a panic
	holds    atomic.Bool  // it had unacknowledged messages when it last looked
	takes    atomic.Int32 // calls of Take in progress that may wait

	// These fields are used only inside transactions, so the write lock guards them.
	durableTx      Tx
	record         *schema.Record
	version        uint64    // of the bucket subscriptions, when record was read
	checkedVersion uint64    // of the bucket members, at the last CheckAcks
	written        memberRow // as the member last stored it
	writtenVersion uint64    // of the bucket members, just after that
	reclaimer      reclaimer
	reclaimedAt    schema.Nanos
	waitsFull      bool // a Take waits for the member to hold less
	lossReported   bool // cleared by the next delivery
	parser         schema.ReplyParser
}

func (d *fileDurable) Join(ctx context.Context, config engine.MemberConfig) (engine.Member, error) {
	e := d.engine
	if err := e.limits.CheckName(config.Name); err != nil {
		return nil, err
	}
	m := &fileMember{engine: e, config: config, number: rand.Uint64()}
	m.written = memberRow{number: m.number, name: []byte(config.Name), process: []byte(store.ProgramName())}
	err := d.transact(ctx, e.store.Update, func(dt *Tx) error {
		m.id, m.written.owner, m.written.since = dt.ID, dt.tx.Self(), dt.Now
		dt.putMember(&m.written)
		m.writtenVersion = dt.tx.Version(membersBucket)
		return nil
	})
	if err == nil && !e.host.Register(m) {
		err = store.ErrClosed
	}
	if err != nil {
		return nil, err
	}
	return m, nil
}

// open returns the member's Tx, unless the subscription has been deleted.
func (m *fileMember) open(tx *store.Tx) (*Tx, error) {
	if version := tx.Version(schema.SubscriptionsBucket); m.record == nil || m.version != version {
		key := []byte(m.id)
		value := tx.Get(schema.SubscriptionsBucket, key)
		if value == nil || isDeleted(tx, m.id) {
			return nil, pubsub.ErrNotFound
		}
		r, err := schema.ParseRecord(key, value)
		if err != nil {
			return nil, err
		}
		m.record, m.version = r, version
	}
	return m.durableTx.Open(tx, m.record), nil
}

func (m *fileMember) update(ctx context.Context, fn func(*Tx) error) error {
	return m.engine.store.Update(ctx, func(tx *store.Tx) error {
		if m.closed.Load() {
			return store.ErrClosed
		}
		dt, err := m.open(tx)
		if err != nil {
			return err
		}
		return dt.saveAfter(fn)
	})
}

func (m *fileMember) row(dt *Tx) memberRow {
	if m.writtenVersion == dt.tx.Version(membersBucket) {
		return m.written
	}
	key := dt.rowKey(m.number)
	return parseMember(dt.tx, key, dt.tx.Get(membersBucket, key))
}

func (m *fileMember) isFull(row *memberRow) bool {
	return row.unacked >= uint64(m.config.MaxUnacked) || row.bytes >= maxUnackedBytes || row.isolating && row.unacked > 0
}

func (m *fileMember) Settle(ctx context.Context, deliveries []engine.Receipt, verdict engine.Verdict) (late int, err error) {
	var began schema.Nanos
	rest := deliveries
	err = m.update(ctx, func(dt *Tx) error {
		if began == 0 { // a deadline that passes between two slices makes nothing late
			began = dt.Now
		}
		row, changed := m.row(dt), false
		whole := verdict.Kind == engine.VerdictAck && len(deliveries) <= atomicAcks && !dt.tx.DiskFull()
		for len(rest) > 0 && (whole || !dt.spent()) {
			n := m.settle(dt, &row, rest, verdict, began)
			if rest, changed = rest[max(n, 1):], changed || n > 0; n == 0 {
				late++
			}
		}
		if changed {
			m.putRow(dt, &row)
		}
		if len(rest) > 0 {
			return dt.tx.Continue()
		}
		return nil
	})
	return late, err
}

// atomicAcks is how many acknowledgements one transaction takes, whatever its budget.
const atomicAcks = 256

// putRow writes the member's row, and wakes its own calls that have waited for it to hold less.
func (m *fileMember) putRow(dt *Tx, row *memberRow) {
	row.several = row.unacked > 1
	row.name, row.process = m.written.name, m.written.process // the same, but not in the journal's memory
	dt.putMember(row)
	m.written, m.writtenVersion = *row, dt.tx.Version(membersBucket)
	if holds := row.unacked > 0; holds != m.holds.Load() {
		m.holds.Store(holds)
	}
	if m.waitsFull && !m.isFull(row) {
		m.waitsFull = false
		dt.tx.Notify(dt.WorkEvent())
	}
}

// settle applies the verdict to the first of deliveries, or to a whole batch if they
// acknowledge one. It returns the number settled, which is 0 if the member did not hold
// the first at the time now.
func (m *fileMember) settle(dt *Tx, row *memberRow, deliveries []engine.Receipt, verdict engine.Verdict, now schema.Nanos) int {
	return m.settleIn(dt, row, dt.batchAt(m.number, deliveries[0].ID), deliveries, verdict, now)
}

// settleIn is settle for a caller that has read the batch in which the first delivery would be.
func (m *fileMember) settleIn(dt *Tx, row *memberRow, batch []pendingMessage, deliveries []engine.Receipt, verdict engine.Verdict, now schema.Nanos) int {
	i := 0
	for i < len(batch) && !batch[i].isHeld(deliveries[0], now) {
		i++
	}
	if i == len(batch) {
		return 0
	}
	n := len(batch)
	if verdict.Kind != engine.VerdictAck || !allHeld(batch, deliveries, now) {
		dt.split(m.number, batch)
		batch, n = batch[i:], 1
	}
	p := &batch[n-1]
	switch key := dt.rowKey(m.number, p.id()); verdict.Kind {
	case engine.VerdictAck:
		dt.tx.Delete(unackedBucket, key)
		for i := range n {
			row.subtract(&batch[i])
			dt.finishKey(batch[i].key())
		}
		row.acked += uint64(n)
	case engine.VerdictExtend:
		if p.deadline != 0 {
			p.deadline = dt.Now.Add(m.config.AckDeadline)
			dt.putPending(unackedBucket, key, *p)
		}
	default:
		dt.tx.Delete(unackedBucket, key)
		dt.giveBack(row, *p, verdict)
	}
	return n
}

// isHeld reports whether a receipt is for p's present delivery, and in time.
func (p *pendingMessage) isHeld(r engine.Receipt, now schema.Nanos) bool {
	return p.id() == r.ID && p.attempts == uint64(r.Attempt) && !p.deadline.Passed(now)
}

// allHeld reports whether the receipts start with one for each message of a batch, in its order.
func allHeld(batch []pendingMessage, receipts []engine.Receipt, now schema.Nanos) bool {
	for i := range batch {
		if i == len(receipts) || !batch[i].isHeld(receipts[i], now) {
			return false
		}
	}
	return true
}

func (m *fileMember) Close() error {
	if !m.engine.host.Unregister(m) {
		return nil
	}
	_ = m.Stop()
	// The member's owner, the database handle, stays alive. So no sweep would release these
	// messages, and the cleanup must not be skipped.
	err := m.engine.store.CleanUp(context.Background(), func(tx *store.Tx) error {
		m.RemoveRows(tx)
		return nil
	})
	if err == nil {
		m.ReleaseHeld()
	}
	return err
}

func (m *fileMember) Holds() bool { return m.holds.Load() }

func (m *fileMember) Stop() error {
	m.panicked.Store(engine.Panicking())
	m.closed.Store(true)
	return nil
}

// RemoveRows marks the member as closed. From then on anyone may release what it holds.
func (m *fileMember) RemoveRows(tx *store.Tx) {
	dt, err := m.open(tx)
	if errors.Is(err, pubsub.ErrNotFound) {
		return
	}
	tx.Fail(err)
	row, found := dt.member(m.number)
	if !found {
		return
	}
	if row.state = memberClosed; m.panicked.Load() {
		row.state = memberPanicked
	}
	dt.storeMember(&row)
	dt.Save()
	if m.takes.Load() > 0 { // nothing else would end their waits
		tx.Notify(dt.WorkEvent())
	} else if row.unacked > 0 {
		tx.NotifyOne(dt.WorkEvent())
	}
}

// ReleaseHeld releases the messages of a member that has been marked as closed. What it cannot,
// as on a full disk, the members who take them release.
func (m *fileMember) ReleaseHeld() {
	if !m.holds.Load() {
		return
	}
	var r reclaimer
	r.add(m.number)
	_ = m.engine.store.Add(context.Background(), smallBytes, func(tx *store.Tx) error {
		dt, err := m.open(tx)
		if err == nil && !r.release(dt) {
			return tx.Continue()
		}
		return err
	})
}
