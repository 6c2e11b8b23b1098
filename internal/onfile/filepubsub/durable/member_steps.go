package durable

import (
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// CheckAcks returns an error unless the member holds every delivery.
func (e *Subscriptions) CheckAcks(tx *store.Tx, steps *engine.MemberSteps) error {
	m, ok := steps.Member.(*fileMember)
	if !ok || m.engine != e {
		return steps.Fail(0, engine.ErrOtherDB)
	} else if m.closed.Load() {
		return steps.Fail(0, engine.ErrMemberClosed)
	}
	dt, err := m.open(tx)
	if err != nil {
		return steps.Fail(0, err)
	}
	m.checkedVersion = tx.Version(membersBucket)
	var rest []pendingMessage // of the last row that was read
	for i, r := range steps.Receipts {
		if len(rest) == 0 || rest[0].id() != r.ID {
			rest = dt.batchAt(m.number, r.ID)
		}
		at := slices.IndexFunc(rest, func(p pendingMessage) bool { return p.id() == r.ID })
		if at < 0 || rest[at].attempts != uint64(r.Attempt) || rest[at].deadline.Passed(dt.Now) {
			return steps.Fail(i, pubsub.ErrNotHeld)
		}
		rest = rest[at+1:]
	}
	return nil
}

// Ack acknowledges deliveries that have passed CheckAcks in this transaction. It goes on with what
// that has read, unless the counters may have changed since.
func (e *Subscriptions) Ack(tx *store.Tx, steps *engine.MemberSteps) {
	m := steps.Member.(*fileMember)
	dt := &m.durableTx
	checkedAt, batch := dt.Now, dt.batch
	if tx.Version(membersBucket) != m.checkedVersion {
		dt.Open(tx, m.record)
	}
	row := m.row(dt)
	for rest := steps.Receipts; len(rest) > 0; batch = nil {
		if len(batch) == 0 || rest[0].ID < batch[0].id() || rest[0].ID > batch[len(batch)-1].id() {
			batch = dt.batchAt(m.number, rest[0].ID)
		}
		n := m.settleIn(dt, &row, batch, rest, engine.Verdict{Kind: engine.VerdictAck}, checkedAt)
		if n == 0 {
			tx.Fail(steps.Fail(len(steps.Receipts)-len(rest), pubsub.ErrNotHeld))
		}
		rest = rest[n:]
	}
	m.putRow(dt, &row)
	dt.Save()
}
