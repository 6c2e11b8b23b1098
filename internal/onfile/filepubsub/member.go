package filepubsub

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

const (
	// maxBatchBytes ends a batch once reached, so that a batch fits in the journal.
	maxBatchBytes = 256 << 10
	// maxUnackedBytes stops deliveries to a member that holds this much, so that one
	// transaction can release all its messages.
	maxUnackedBytes = 64 << 20
	// reclaimInterval is how often a busy member checks for dead members and missed
	// deadlines.
	reclaimInterval = 5 * time.Millisecond
)

// fileMember is the [engine.Member] on a database file.
type fileMember struct {
	engine *Engine
	config engine.MemberConfig
	id     string // of the subscription
	number uint64
	closed atomic.Bool

	// These fields are used only inside transactions, so the write lock guards them.
	durableTx    durableTx
	record       *record
	version      uint64 // of the bucket subscriptions, when record was read
	reclaimedAt  nanos
	lossReported bool // cleared by the next delivery
	parser       replyParser
}

func (d *fileDurable) Join(ctx context.Context, config engine.MemberConfig) (engine.Member, error) {
	e := d.engine
	if err := e.limits.CheckName(config.Name); err != nil {
		return nil, err
	}
	m := &fileMember{engine: e, config: config, number: rand.Uint64()}
	err := d.transact(ctx, e.store.Update, func(dt *durableTx) error {
		m.id = dt.id
		dt.putMember(&memberRow{number: m.number, owner: dt.tx.Self(), since: dt.now, name: []byte(config.Name), process: []byte(store.ProgramName())})
		return nil
	})
	if err == nil && !e.register(m) {
		err = store.ErrClosed
	}
	if err != nil {
		return nil, err
	}
	return m, nil
}

// open returns the member's durableTx, unless the subscription has been deleted.
func (m *fileMember) open(tx *store.Tx) (*durableTx, error) {
	if version := tx.Version(subscriptionsBucket); m.record == nil || m.version != version {
		key := []byte(m.id)
		value := tx.Get(subscriptionsBucket, key)
		if value == nil {
			return nil, pubsub.ErrNotFound
		}
		r, err := parseRecord(key, value)
		if err != nil {
			return nil, err
		}
		m.record, m.version = r, version
	}
	return m.durableTx.open(tx, m.record), nil
}

func (m *fileMember) update(ctx context.Context, size int, fn func(*durableTx) error) error {
	return m.engine.store.Add(ctx, size, func(tx *store.Tx) error {
		if m.closed.Load() {
			return store.ErrClosed
		}
		dt, err := m.open(tx)
		if err != nil {
			return err
		}
		return fn(dt)
	})
}

func (m *fileMember) row(dt *durableTx) memberRow {
	key := dt.rowKey(m.number)
	return parseMember(dt.tx, key, dt.tx.Get(membersBucket, key))
}

func (m *fileMember) isFull(row *memberRow) bool {
	return row.unacked >= uint64(m.config.MaxUnacked) || row.bytes >= maxUnackedBytes
}

func (m *fileMember) Take(ctx context.Context, limit int, wait bool) (batch []engine.Delivery, err error) {
	var dropped uint64
	err = m.update(ctx, min(limit, 1024)*(maxBatchBytes/1024), func(dt *durableTx) error {
		var next store.Wait
		if batch, next = m.reclaimAndTake(dt, limit); len(batch) > 0 {
			m.lossReported = false
		} else if dt.unreported > 0 {
			dropped, dt.unreported, m.lossReported = dt.unreported, 0, true
		}
		dt.save()
		if len(batch) == 0 && dropped == 0 && wait {
			return dt.tx.Wait(next)
		}
		return nil
	})
	switch {
	case err != nil:
		return nil, err
	case dropped > 0:
		return nil, &pubsub.DroppedError{Count: dropped}
	case len(batch) == 0:
		return nil, pubsub.ErrNoMessage
	}
	return batch, nil
}

// reclaimAndTake takes a batch. It reclaims messages from dead and late members before it
// returns an empty batch, and otherwise once per reclaimInterval. With an empty batch, it
// also returns what to wait for.
func (m *fileMember) reclaimAndTake(dt *durableTx, limit int) ([]engine.Delivery, store.Wait) {
	if dt.now-m.reclaimedAt <= nanos(reclaimInterval) {
		if batch, _ := m.take(dt, limit); len(batch) > 0 {
			return batch, store.Wait{}
		}
	}
	_, next := dt.reclaim()
	m.reclaimedAt = dt.now
	batch, due := m.take(dt, limit)
	if !next.Until.IsZero() {
		due = due.sooner(nanos(next.Until.UnixNano()))
	}
	next.Until = due.time()
	return batch, next
}

// take delivers the retries that are due, and then messages from the backlog. It also
// returns when the next delayed retry is due. If there are unreported drops it delivers
// nothing, so that Take reports them first; but never twice in a row, so that steady drops
// cannot starve the member.
func (m *fileMember) take(dt *durableTx, limit int) (batch []engine.Delivery, due nanos) {
	if dt.expire(); dt.unreported > 0 && !m.lossReported {
		return nil, 0
	}
	row, size := m.row(dt), 0
	limit = min(limit, m.config.MaxUnacked-int(row.unacked), int(dt.retrying+dt.list.Len()))
	if limit <= 0 || m.isFull(&row) {
		return nil, 0
	}
	var deadline nanos
	if m.config.AckDeadline > 0 {
		deadline = dt.now.add(m.config.AckDeadline)
	}
	batch = make([]engine.Delivery, 0, min(limit, 1024))
	more := func() bool { return len(batch) < limit && size < maxBatchBytes }
	deliver := func(p pendingMessage) pendingMessage {
		p.attempts, p.deadline = p.attempts+1, deadline
		batch, size = append(batch, dt.delivery(&m.parser, p)), size+len(p.entry)
		return p
	}
	if dt.retrying > 0 {
		for key, p := range pendingMessages(dt.tx, retryingBucket, rowKey(dt.id)) {
			if due = nanos(keyNumber(key)); due > dt.now || !more() {
				break
			}
			if dt.removeWaiting(retryingBucket, key, p); dt.overflow == engine.DropOldest && dt.tooOld(trailerOf(p.entry).time) {
				dt.drop(1)
			} else {
				dt.putPending(unackedBucket, dt.rowKey(m.number, p.id()), deliver(p))
			}
		}
	}
	head := dt.list.Head()
	for dt.value = dt.value[:0]; head != dt.list.Tail() && more(); {
		next := dt.list.Skip(head)
		if len(dt.value) > 0 && next.Off-head.Off > maxBatchBytes { // a large message gets its own row, so that no split copies it
			break
		}
		entry, _ := dt.list.At(head)
		dt.value, head = deliver(pendingMessage{entry: entry}).append(dt.value), next
	}
	if len(dt.value) > 0 {
		dt.tx.Put(unackedBucket, dt.rowKey(m.number, batch[len(batch)-1].ID), dt.value)
	}
	if len(batch) > 0 {
		dt.list.Trim(head)
		if row.unacked == 0 {
			row.deadline = 0
		}
		row.unacked, row.deadline = row.unacked+uint64(len(batch)), row.deadline.sooner(deadline)
		row.bytes += uint64(size)
		dt.putMember(&row)
		dt.madeRoom()
	}
	return batch, due
}

func (m *fileMember) Settle(ctx context.Context, deliveries []engine.Receipt, verdict engine.Verdict) (late int, err error) {
	err = m.update(ctx, len(deliveries)*80, func(dt *durableTx) error {
		row := m.row(dt)
		wasFull := m.isFull(&row)
		for rest := deliveries; len(rest) > 0; {
			n := m.settle(dt, &row, rest, verdict)
			if rest = rest[max(n, 1):]; n == 0 {
				late++
			}
		}
		if late < len(deliveries) {
			dt.putMember(&row)
			dt.save()
		}
		if wasFull {
			dt.tx.Notify(dt.workEvent())
		}
		return nil
	})
	return late, err
}

// settle applies the verdict to the first of deliveries, or to a whole batch if they
// acknowledge one. It returns the number settled, which is 0 if the member does not hold
// the first.
func (m *fileMember) settle(dt *durableTx, row *memberRow, deliveries []engine.Receipt, verdict engine.Verdict) int {
	holds := func(p pendingMessage, d engine.Receipt) bool {
		return p.id() == d.ID && p.attempts == uint64(d.Attempt) && !p.deadline.passed(dt.now)
	}
	batch := dt.batchAt(m.number, deliveries[0].ID)
	i := slices.IndexFunc(batch, func(p pendingMessage) bool { return holds(p, deliveries[0]) })
	if i < 0 {
		return 0
	}
	n := len(batch)
	if verdict.Kind != engine.VerdictAck || n > len(deliveries) || !slices.EqualFunc(batch, deliveries[:n], holds) {
		dt.split(m.number, batch)
		batch, n = batch[i:], 1
	}
	p := batch[n-1]
	switch key := dt.rowKey(m.number, p.id()); {
	case verdict.Kind == engine.VerdictAck:
		dt.tx.Delete(unackedBucket, key)
		for _, p := range batch[:n] {
			row.subtract(p)
		}
		row.acked += uint64(n)
	case verdict.Kind == engine.VerdictNak && verdict.Delay > 0:
		dt.release(row, p, dt.now.add(verdict.Delay), true)
	case verdict.Kind == engine.VerdictNak:
		dt.release(row, p, 0, true)
	case p.deadline != 0:
		p.deadline = dt.now.add(m.config.AckDeadline)
		dt.putPending(unackedBucket, key, p)
	}
	return n
}

func (m *fileMember) Close() error {
	if !m.engine.unregister(m) {
		return nil
	}
	_ = m.stop()
	// The member's owner, the database handle, stays alive. So no sweep would release these
	// messages, and the cleanup must not be skipped.
	return m.engine.store.CleanUp(context.Background(), func(tx *store.Tx) error {
		m.removeRows(tx)
		return nil
	})
}

func (m *fileMember) stop() error {
	m.closed.Store(true)
	return nil
}

func (m *fileMember) removeRows(tx *store.Tx) {
	dt, err := m.open(tx)
	if errors.Is(err, pubsub.ErrNotFound) {
		return
	}
	if tx.Fail(err); tx.Get(membersBucket, dt.rowKey(m.number)) != nil {
		dt.removeMember(m.row(dt), false)
		dt.save()
		tx.Notify(dt.workEvent()) // wakes this member's own waiting goroutines
	}
}
