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
	// takeBytes is where a batch ends, so that it does not outgrow the journal.
	takeBytes = 256 << 10
	// heldBytes is where a member receives no more, so that what it holds can be given
	// back in one transaction.
	heldBytes = 64 << 20
	// reapEvery is how often a busy member looks for the dead and the late.
	reapEvery = 5 * time.Millisecond
)

// fileMember is the [engine.Member] on a database file.
type fileMember struct {
	engine *Engine
	config engine.MemberConfig
	id     string // of the subscription
	number uint64
	closed atomic.Bool

	// These are used only inside transactions, which take turns.
	ledger  ledger
	record  *record
	version uint64 // of the bucket subscriptions, when record was read
	reaped  nanos
	told    bool // of a loss, and has had no delivery since
	parser  replyParser
}

func (d *fileDurable) Join(ctx context.Context, config engine.MemberConfig) (engine.Member, error) {
	e := d.engine
	if err := e.limits.CheckName(config.Name); err != nil {
		return nil, err
	}
	m := &fileMember{engine: e, config: config, number: rand.Uint64()}
	err := d.transact(ctx, e.store.Update, func(l *ledger) error {
		m.id = l.id
		l.putMember(&memberRow{number: m.number, owner: l.tx.Self(), since: l.now, name: []byte(config.Name), process: []byte(store.ProgramName())})
		return nil
	})
	if err == nil && !e.adopt(m) {
		err = store.ErrClosed
	}
	if err != nil {
		return nil, err
	}
	return m, nil
}

// open returns the member's ledger, unless the subscription has been deleted.
func (m *fileMember) open(tx *store.Tx) (*ledger, error) {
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
	return m.ledger.open(tx, m.record), nil
}

func (m *fileMember) update(ctx context.Context, size int, fn func(*ledger) error) error {
	return m.engine.store.UpdateSized(ctx, size, func(tx *store.Tx) error {
		if m.closed.Load() {
			return store.ErrClosed
		}
		l, err := m.open(tx)
		if err != nil {
			return err
		}
		return fn(l)
	})
}

func (m *fileMember) row(l *ledger) memberRow {
	key := l.rowKey(m.number)
	return parseMember(l.tx, key, l.tx.Get(membersBucket, key))
}

func (m *fileMember) isFull(row *memberRow) bool {
	return row.unacked >= uint64(m.config.MaxUnacked) || row.bytes >= heldBytes
}

func (m *fileMember) Take(ctx context.Context, limit int, wait bool) (batch []engine.Delivery, err error) {
	var dropped uint64
	err = m.update(ctx, min(limit, 1024)*(takeBytes/1024), func(l *ledger) error {
		var next store.Wait
		if batch, next = m.reapAndTake(l, limit); len(batch) > 0 {
			m.told = false
		} else if l.unreported > 0 {
			dropped, l.unreported, m.told = l.unreported, 0, true
		}
		l.save()
		if len(batch) == 0 && dropped == 0 && wait {
			return l.tx.Wait(next)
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

// reapAndTake takes back what the dead and the late hold: always before it gives up,
// but only now and then before it takes. With no batch, it says what to wait for.
func (m *fileMember) reapAndTake(l *ledger, limit int) ([]engine.Delivery, store.Wait) {
	if l.now-m.reaped <= nanos(reapEvery) {
		if batch, _ := m.take(l, limit); len(batch) > 0 {
			return batch, store.Wait{}
		}
	}
	_, next := l.reap()
	m.reaped = l.now
	batch, due := m.take(l, limit)
	if !next.Until.IsZero() {
		due = due.sooner(nanos(next.Until.UnixNano()))
	}
	next.Until = due.time()
	return batch, next
}

// take hands out what is due again, and then the backlog; but a loss is reported first,
// unless that was the last thing done: steady losses must not starve the member. It
// also returns when the next delayed message is due.
func (m *fileMember) take(l *ledger, limit int) (batch []engine.Delivery, due nanos) {
	if l.expire(); l.unreported > 0 && !m.told {
		return nil, 0
	}
	row, size := m.row(l), 0
	limit = min(limit, m.config.MaxUnacked-int(row.unacked), int(l.retrying+l.list.Len()))
	if limit <= 0 || m.isFull(&row) {
		return nil, 0
	}
	var deadline nanos
	if m.config.AckDeadline > 0 {
		deadline = l.now.add(m.config.AckDeadline)
	}
	batch = make([]engine.Delivery, 0, min(limit, 1024))
	more := func() bool { return len(batch) < limit && size < takeBytes }
	hand := func(p parcel) parcel {
		p.attempts, p.deadline = p.attempts+1, deadline
		batch, size = append(batch, l.delivery(&m.parser, p)), size+len(p.entry)
		return p
	}
	if l.retrying > 0 {
		for key, p := range parcels(l.tx, retryingBucket, rowKey(l.id)) {
			if due = nanos(keyNumber(key)); due > l.now || !more() {
				break
			}
			if l.unshelve(retryingBucket, key, p); l.overflow == engine.DropOldest && l.tooOld(stampOf(p.entry).time) {
				l.drop(1)
			} else {
				l.putParcel(unackedBucket, l.rowKey(m.number, p.id()), hand(p))
			}
		}
	}
	head := l.list.Head()
	for l.value = l.value[:0]; head != l.list.Tail() && more(); {
		next := l.list.Skip(head)
		if len(l.value) > 0 && next.Off-head.Off > takeBytes { // splitting would copy it
			break
		}
		entry, _ := l.list.At(head)
		l.value, head = hand(parcel{entry: entry}).append(l.value), next
	}
	if len(l.value) > 0 {
		l.tx.Put(unackedBucket, l.rowKey(m.number, batch[len(batch)-1].ID), l.value)
	}
	if len(batch) > 0 {
		l.list.Trim(head)
		if row.unacked == 0 {
			row.deadline = 0
		}
		row.unacked, row.deadline = row.unacked+uint64(len(batch)), row.deadline.sooner(deadline)
		row.bytes += uint64(size)
		l.putMember(&row)
		l.madeRoom()
	}
	return batch, due
}

func (m *fileMember) Settle(ctx context.Context, deliveries []engine.Receipt, verdict engine.Verdict) (late int, err error) {
	err = m.update(ctx, len(deliveries)*80, func(l *ledger) error {
		row := m.row(l)
		wasFull := m.isFull(&row)
		for rest := deliveries; len(rest) > 0; {
			n := m.settle(l, &row, rest, verdict)
			if rest = rest[max(n, 1):]; n == 0 {
				late++
			}
		}
		if late < len(deliveries) {
			l.putMember(&row)
			l.save()
		}
		if wasFull {
			l.tx.Notify(l.work())
		}
		return nil
	})
	return late, err
}

// settle settles the first of deliveries, or a whole bundle of them, and returns how
// many that was: 0 if the member does not hold the first.
func (m *fileMember) settle(l *ledger, row *memberRow, deliveries []engine.Receipt, verdict engine.Verdict) int {
	holds := func(p parcel, d engine.Receipt) bool {
		return p.id() == d.ID && p.attempts == uint64(d.Attempt) && !p.deadline.passed(l.now)
	}
	bundle := l.bundleAt(m.number, deliveries[0].ID)
	i := slices.IndexFunc(bundle, func(p parcel) bool { return holds(p, deliveries[0]) })
	if i < 0 {
		return 0
	}
	n := len(bundle)
	if verdict.Kind != engine.VerdictAck || n > len(deliveries) || !slices.EqualFunc(bundle, deliveries[:n], holds) {
		l.split(m.number, bundle)
		bundle, n = bundle[i:], 1
	}
	p := bundle[n-1]
	switch key := l.rowKey(m.number, p.id()); {
	case verdict.Kind == engine.VerdictAck:
		l.tx.Delete(unackedBucket, key)
		for _, p := range bundle[:n] {
			row.letGo(p)
		}
		row.acked += uint64(n)
	case verdict.Kind == engine.VerdictNak && verdict.Delay > 0:
		l.release(row, p, l.now.add(verdict.Delay), true)
	case verdict.Kind == engine.VerdictNak:
		l.release(row, p, 0, true)
	case p.deadline != 0:
		p.deadline = l.now.add(m.config.AckDeadline)
		l.putParcel(unackedBucket, key, p)
	}
	return n
}

func (m *fileMember) Close() error {
	if !m.engine.disown(m) {
		return nil
	}
	_ = m.stop()
	// This handle lives on, so nobody else would ever give the messages back.
	return m.engine.store.CleanUp(context.Background(), func(tx *store.Tx) error {
		m.leave(tx)
		return nil
	})
}

func (m *fileMember) stop() error {
	m.closed.Store(true)
	return nil
}

func (m *fileMember) leave(tx *store.Tx) {
	l, err := m.open(tx)
	if errors.Is(err, pubsub.ErrNotFound) {
		return
	}
	if tx.Fail(err); tx.Get(membersBucket, l.rowKey(m.number)) != nil {
		l.dismiss(m.row(l), false)
		l.save()
		tx.Notify(l.work()) // for its own goroutines that wait
	}
}
