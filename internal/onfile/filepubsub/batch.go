package filepubsub

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/durable"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/pubsub"
)

// A batch that is too large for one transaction is published in four steps, each in slices but
// the third:
//
//  1. Its recipients are found.
//  2. Its messages are staged in a list of their own.
//  3. One transaction checks the recipients' limits, names the batch in their records, and
//     commits the batch.
//  4. Its messages move from the list to the recipients (batch_deliver.go).
//
// A recipient gets the messages that match its subscriptions at the commit. Those may have changed since
// the first step, which step 3 allows for.
//
// Until the last step is over, whoever would publish to one of the recipients, or change its
// subscriptions, does that step first. So each gets all of its part with nothing in between, and
// nobody else waits. If the publisher dies, a sweep drops a batch that is not committed and
// finishes one that is.
//
//	batches           u64 id   -> owner, and the time of its commit or 0
//	batch.messages    the list u64 id: field(channel) field(attributes) payload, for each message
const (
	batchMessagesBucket store.Bucket = "batch.messages"
)

type batchRow struct {
	owner     store.Owner
	committed schema.Nanos
}

func batchList(id uint64) store.ListName {
	return store.ListName{Bucket: batchMessagesBucket, Key: string(schema.BatchKey(id))}
}

func (b batchRow) put(tx *store.Tx, id uint64) {
	tx.Put(schema.BatchesBucket, schema.BatchKey(id), store.AppendUints(nil, uint64(b.owner), uint64(b.committed)))
}

func getBatch(tx *store.Tx, id uint64) (b batchRow, exists bool) {
	value := tx.Get(schema.BatchesBucket, schema.BatchKey(id))
	d := store.NewDecoder(value)
	if b = (batchRow{store.Owner(d.Uint()), schema.Nanos(d.Uint())}); value != nil {
		tx.CheckDecoded(&d, schema.BatchesBucket, schema.BatchKey(id))
	}
	return b, value != nil
}

func dropBatch(tx *store.Tx, id uint64) {
	tx.List(batchList(id)).Drop()
	tx.Delete(schema.BatchesBucket, schema.BatchKey(id))
}

// A largeBatch is the state of its publisher.
type largeBatch struct {
	batch
	publish
	id     uint64
	routes []*route // of each message, as they were found
	names  uint64   // the namesVersion when the first of them was found

	stageAll bool // also the messages that have no recipient
	skipped  bool // such a message has been left out

	// A commit that has to be tried again sets one of these, or publish.behind.
	changing string // a durable recipient whose names are being changed
	reroute  bool   // a recipient that has no room may have unsubscribed
}

// namesVersion moves whenever anyone subscribes to or unsubscribes from a channel or a pattern.
func namesVersion(tx *store.Tx) uint64 {
	return tx.Version(schema.SubscribersBucket) + tx.Version(schema.PsubscribersBucket)
}

func (e *Engine) publishLarge(ctx context.Context, all batch) error {
	b := &largeBatch{batch: all}
	err := e.stageAndCommit(ctx, b)
	for errors.Is(err, durable.ErrStale) {
		b = &largeBatch{batch: all, stageAll: true}
		err = e.stageAndCommit(ctx, b)
	}
	if err != nil && !b.done {
		return err
	}
	// The batch is published now, whatever keeps it from being delivered at once.
	if e.deliverBatch(context.WithoutCancel(ctx), b.id) != nil {
		e.store.Go(func(ctx context.Context) {
			for ctx.Err() == nil && e.deliverBatch(ctx, b.id) != nil {
				time.Sleep(store.CleanupTimeout)
			}
		})
	}
	return err
}

// stageAndCommit takes the first three steps. If it fails, it drops what it has staged, unless that is
// committed all the same, as when only the sync has failed.
func (e *Engine) stageAndCommit(ctx context.Context, b *largeBatch) error {
	err := e.routeBatch(ctx, b)
	if err == nil {
		err = e.stageBatch(ctx, b)
	}
	if err == nil {
		err = e.commitBatch(ctx, b)
	}
	if id := b.id; err != nil && id != 0 && !b.done {
		_ = e.store.CleanUpBriefly(func(tx *store.Tx) error {
			if row, exists := getBatch(tx, id); exists && row.committed == 0 {
				dropBatch(tx, id)
			}
			return nil
		})
	}
	return err
}

// routeBatch finds the route of each message.
func (e *Engine) routeBatch(ctx context.Context, b *largeBatch) error {
	b.routes = make([]*route, 0, len(b.messages))
	for more := true; more; more = b.lookup.finishMatch() {
		err := e.store.View(ctx, func(tx *store.Tx) error {
			if e.router.begin(); len(b.routes) == 0 {
				b.names = namesVersion(tx)
			}
			for len(b.routes) < len(b.messages) {
				r, err := e.router.route(tx, b.messages[len(b.routes)].Channel, &b.lookup)
				if err != nil {
					return err
				} else if r == nil {
					return b.lookup.retry(tx)
				}
				if b.routes, b.lookup.slices = append(b.routes, r), 0; len(b.routes)%64 == 0 && tx.OverBudget() {
					return tx.Continue()
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// stageBatch writes the messages into the batch's list.
func (e *Engine) stageBatch(ctx context.Context, b *largeBatch) error {
	err := e.store.Add(ctx, 0, func(tx *store.Tx) error {
		b.id = tx.NextID(1)
		tx.Supervise()
		batchRow{owner: tx.Self()}.put(tx, b.id)
		return nil
	})
	var head, attributes []byte
	for next := 0; next < len(b.messages) && err == nil; {
		// A transaction ends before a large payload, unless that is its first.
		first := next
		var staged *store.Pin
		size := batchSlice
		if b.stageAll || len(b.routes[first].targets) > 0 {
			if staged, err = e.store.Stage(ctx, b.messages[first].Payload); err != nil {
				break
			} else if staged == nil {
				size += len(b.messages[first].Payload)
			}
		}
		err = e.store.Add(ctx, size, func(tx *store.Tx) error {
			defer tx.GiveWay()
			for list := tx.List(batchList(b.id)); next < len(b.messages) && !tx.OverBudget(); next++ {
				m, copies := &b.messages[next], len(b.routes[next].targets)
				if copies == 0 && !b.stageAll {
					b.skipped = true
					continue
				} else if len(m.Payload) > store.MaxInline && next != first {
					break
				}
				pin := staged
				if next != first {
					pin = nil
				}
				attributes = schema.AppendAttributes(attributes[:0], m)
				if head = store.AppendField(store.AppendField(head[:0], m.Channel), attributes); store.NeedsBody(len(m.Payload), copies) {
					list.AppendWith(tx.Body(m.Payload, pin), head)
				} else {
					list.Append(head, m.Payload)
				}
			}
			return nil
		})
		staged.Release()
	}
	return store.Unfinished(err)
}

// batchSlice is the room that one slice of a batch asks for.
const batchSlice = 64 << 10

// commitBatch publishes the batch, unless a recipient refuses it, and counts its deliveries.
// It returns [durable.ErrStale] if the batch has to be staged again.
func (e *Engine) commitBatch(ctx context.Context, b *largeBatch) error {
	var recipients map[string]bool
	for !b.done {
		needs, replays := b.needs(), b.replayCounts()
		err := e.store.Add(ctx, 200*len(needs), func(tx *store.Tx) error {
			if ready, err := e.planCommit(tx, b, needs, replays); !ready {
				return err
			}
			recipients = make(map[string]bool, len(e.plan.recipients))
			for _, to := range e.plan.recipients {
				to.Batch, recipients[to.ID] = b.id, true
				to.Put(tx)
			}
			batchRow{owner: tx.Self(), committed: schema.Now(tx)}.put(tx, b.id)
			tx.Count(uint64(len(b.messages)))
			failpoint.Hit("batch.committing")
			tx.Commit()
			b.done = true
			return nil
		})
		if err == nil {
			err = e.prepareCommit(ctx, b)
		}
		if err != nil {
			return err
		}
	}
	failpoint.Hit("batch.committed")
	counts := map[*route]int{}
	for i, r := range b.routes {
		n, ok := counts[r]
		for j := 0; !ok && j < len(r.targets); j++ {
			if recipients[r.targets[j].to.ID] {
				n++
			}
		}
		b.counts[i], counts[r] = n, n
	}
	return nil
}

// planCommit puts the batch's recipients in the plan, and applies their overflow policies. If it is not
// ready, the transaction returns the error, which may be nil.
func (e *Engine) planCommit(tx *store.Tx, b *largeBatch, needs, replays map[string]uint64) (ready bool, err error) {
	plan, onFull := &e.plan, Wait
	if len(needs) > 0 && b.names != namesVersion(tx) {
		if b.skipped { // a recipient may now want a message that was left out
			return false, durable.ErrStale
		}
		onFull = Fail // rather than wait for one that may no longer be a recipient
	}
	for again := true; again; {
		plan.reset()
		for id, bytes := range needs {
			if r := schema.LivingRecord(tx, id); r != nil && r.Replays != replays[id] {
				return false, durable.ErrStale
			} else if r != nil {
				plan.need(&recipient{Record: r}, tx.List(r.Inbox()), bytes)
			}
		}
		for _, to := range plan.durables {
			if durable.IsChanging(tx, to.ID) { // its names must stay the same until it has the whole batch
				b.changing = to.ID
				return false, nil
			}
		}
		if b.behind = plan.unfinishedBatch(tx); b.behind != 0 {
			return false, nil
		}
		if again, err = plan.applyOverflow(tx, onFull); errors.Is(err, pubsub.ErrFull) && plan.refuser.Overflow == engine.Block {
			b.reroute = true
			return false, nil
		} else if err != nil {
			return false, err
		}
	}
	return true, nil
}

// reroutePause keeps a batch that waits for room from being routed over and over.
const reroutePause = 50 * time.Millisecond

// prepareCommit does outside the write lock what kept a transaction from committing the batch.
func (e *Engine) prepareCommit(ctx context.Context, b *largeBatch) error {
	switch {
	case b.changing != "":
		return cmp.Or(durable.FinishChange(ctx, e.store, b.changing), durable.ErrStale)
	case b.reroute:
		b.reroute = false
		time.Sleep(reroutePause)
		return e.routeBatch(ctx, b)
	}
	return e.prepareRetry(ctx, &b.publish)
}

// needs returns the bytes that the batch has for each recipient. It runs outside the write lock,
// and reads only what never changes in a route.
func (b *largeBatch) needs() map[string]uint64 {
	type sum struct{ messages, bytes uint64 }
	sums := map[*route]sum{}
	for i, r := range b.routes {
		s := sums[r]
		sums[r] = sum{s.messages + 1, s.bytes + r.entrySize(&b.messages[i])}
	}
	needs := map[string]uint64{}
	for r, s := range sums {
		for _, t := range r.targets {
			needs[t.to.ID] += s.bytes + s.messages*uint64(len(t.prefix))
		}
	}
	return needs
}

// replayCounts returns, for each log among the batch's recipients, how many subscriptions had been
// created from it when the batch was routed. A later one would miss the batch, which is neither in
// its history nor addressed to it.
func (b *largeBatch) replayCounts() map[string]uint64 {
	counts, seen := map[string]uint64{}, map[*route]bool{}
	for _, r := range b.routes {
		if seen[r] {
			continue
		}
		seen[r] = true
		for _, t := range r.targets {
			if _, known := counts[t.to.ID]; t.to.IsLog && !known { // the first route is the oldest
				counts[t.to.ID] = t.to.Replays
			}
		}
	}
	return counts
}
