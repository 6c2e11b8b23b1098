package filepubsub

import (
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// CheckAcks returns an error unless the member holds every delivery at the time now.
func (e *Engine) CheckAcks(tx *store.Tx, steps *engine.MemberSteps, now time.Time) error {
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
	defer dt.save()
	var rest []pendingMessage // of the last row that was read
	for i, r := range steps.Receipts {
		if len(rest) == 0 || rest[0].id() != r.ID {
			rest = dt.batchAt(m.number, r.ID)
		}
		at := slices.IndexFunc(rest, func(p pendingMessage) bool { return p.id() == r.ID })
		if at < 0 || rest[at].attempts != uint64(r.Attempt) || rest[at].deadline.passed(nanos(now.UnixNano())) {
			return steps.Fail(i, pubsub.ErrNotHeld)
		}
		rest = rest[at+1:]
	}
	return nil
}

// Ack acknowledges deliveries that have passed CheckAcks in this transaction.
func (e *Engine) Ack(tx *store.Tx, steps *engine.MemberSteps, now time.Time) {
	m := steps.Member.(*fileMember)
	dt, err := m.open(tx)
	tx.Fail(err)
	row := m.row(dt)
	for rest := steps.Receipts; len(rest) > 0; {
		n := m.settle(dt, &row, rest, engine.Verdict{Kind: engine.VerdictAck}, nanos(now.UnixNano()))
		if n == 0 {
			tx.Fail(steps.Fail(len(steps.Receipts)-len(rest), pubsub.ErrNotHeld))
		}
		rest = rest[n:]
	}
	m.putRow(dt, &row)
	dt.save()
}
