package filepubsub

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/durable"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// A batch that is too large for one transaction is published in four steps, each in slices but
// the third:
//
//  1. Its recipients are found.
//  2. Its messages are staged in a list of their own.
//  3. One transaction checks the recipients' limits, names the batch in their records, and
//     commits the batch.
//  4. Its messages move from the list to the recipients.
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
}

func (e *Engine) publishLarge(ctx context.Context, all batch) error {
	b := &largeBatch{batch: all, routes: make([]*route, 0, len(all.messages))}
	err := e.routeBatch(ctx, b)
	if err == nil {
		err = e.stageBatch(ctx, b)
	}
	if err == nil {
		err = e.commitBatch(ctx, b)
	}
	if id := b.id; err != nil && id != 0 {
		_ = e.store.CleanUpBriefly(func(tx *store.Tx) error {
			if row, exists := getBatch(tx, id); exists && row.committed == 0 {
				dropBatch(tx, id)
			}
			return nil
		})
	}
	if errors.Is(err, durable.ErrStale) {
		return e.publishLarge(ctx, all)
	} else if err != nil {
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
	return nil
}

// routeBatch finds the route of each message.
func (e *Engine) routeBatch(ctx context.Context, b *largeBatch) error {
	for more := true; more; more = b.lookup.finishMatch() {
		err := e.store.View(ctx, func(tx *store.Tx) error {
			e.router.begin()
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

// stageBatch writes the messages that have a recipient into the batch's list.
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
		if len(b.routes[first].targets) > 0 {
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
				if copies == 0 {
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
	return err
}

// batchSlice is the room that one slice of a batch asks for.
const batchSlice = 64 << 10

// commitBatch publishes the batch, unless a recipient refuses it, and counts its deliveries.
// It returns errStale if the batch has to be routed again.
func (e *Engine) commitBatch(ctx context.Context, b *largeBatch) error {
	needs, replays := b.needs(), b.replayCounts()
	var recipients map[string]bool
	for !b.done {
		err := e.store.Add(ctx, 200*len(needs), func(tx *store.Tx) error {
			plan := &e.plan
			for again := true; again; {
				plan.reset()
				for id, bytes := range needs {
					if r := schema.LivingRecord(tx, id); r != nil && r.Replays != replays[id] {
						return durable.ErrStale
					} else if r != nil {
						plan.need(&recipient{Record: r}, tx.List(r.Inbox()), bytes)
					}
				}
				if b.behind = plan.unfinishedBatch(tx); b.behind != 0 {
					return nil
				}
				var err error
				if again, err = plan.applyOverflow(tx, Wait); err != nil {
					return err
				}
			}
			recipients = make(map[string]bool, len(plan.recipients))
			for _, to := range plan.recipients {
				to.Batch, recipients[to.ID] = b.id, true
				to.Put(tx)
			}
			batchRow{owner: tx.Self(), committed: schema.Now(tx)}.put(tx, b.id)
			tx.Count(uint64(len(b.messages)))
			b.done = true
			return nil
		})
		if err == nil {
			err = e.prepareRetry(ctx, &b.publish)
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

// deliverBatch moves what is left of a committed batch to its recipients. Any number of
// goroutines and processes may do so at once.
func (e *Engine) deliverBatch(ctx context.Context, id uint64) error {
	var l lookup
	narrowed := map[*route]*route{}
	for more := true; more; more = l.finishMatch() {
		err := e.store.Add(ctx, batchSlice, func(tx *store.Tx) error {
			row, exists := getBatch(tx, id)
			if !exists {
				return nil
			}
			list := tx.List(batchList(id))
			head, err := e.deliverSlice(tx, id, row, narrowed, &l)
			switch list.Trim(head); {
			case err != nil:
				return err
			case head != list.Tail():
				failpoint.Hit("batch.slice")
				return l.retry(tx)
			}
			dropBatch(tx, id)
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// maxSliceMessages is the most messages that one transaction delivers.
const maxSliceMessages = 4096

// deliverSlice delivers the first messages of a batch, and returns the position after them.
// narrowed caches, for each route, the one that has only the batch's recipients.
func (e *Engine) deliverSlice(tx *store.Tx, id uint64, row batchRow, narrowed map[*route]*route, l *lookup) (store.Position, error) {
	plan, list := &e.plan, tx.List(batchList(id))
	at, next := list.Head(), schema.Trailer{ID: tx.NextID(maxSliceMessages), Time: row.committed}
	e.router.begin()
	plan.reset()
	for n := 0; n < maxSliceMessages && at != list.Tail(); n++ {
		data, body, after := list.Entry(at)
		d := store.NewDecoder(data)
		m := engine.Publication{Channel: string(d.Field()), Headers: schema.HeadersIn(d.Field()), Payload: d.Rest()}
		tx.CheckDecoded(&d, batchMessagesBucket, schema.BatchKey(id))
		all, err := e.router.route(tx, m.Channel, l)
		if all == nil {
			if err != nil {
				return at, err
			}
			break
		}
		r := narrowed[all]
		if r == nil {
			r = newRoute(tx, slices.DeleteFunc(slices.Clone(all.targets), func(t routeTarget) bool { return t.to.Batch != id }))
			narrowed[all] = r
		}
		plan.add(r, &m)
		plan.send(tx, r, &m, m.Payload, body, &next)
		if at, l.slices = after, 0; tx.OverBudget() {
			break
		}
	}
	plan.sumUp(tx)
	for _, to := range plan.recipients {
		if to.full = to.Overflow == engine.DropOldest; to.full && !to.Durable {
			tx.KeepNewest(tx.List(to.Inbox()), to.Limit)
		}
	}
	plan.finishDurables(tx)
	plan.finishLogs(tx, schema.Now(tx))
	return at, nil
}

// sweepBatches finishes the committed batches of dead publishers, and drops their others.
func (e *Engine) sweepBatches(ctx context.Context) error {
	var committed []uint64
	err := e.store.Walk(ctx, schema.BatchesBucket, nil, func(tx *store.Tx, key, _ []byte) error {
		if len(key) != 8 {
			return nil // reporting damage is for Check
		}
		id := binary.BigEndian.Uint64(key)
		switch row, _ := getBatch(tx, id); {
		case tx.Alive(row.owner):
		case row.committed != 0:
			committed = append(committed, id)
		default:
			dropBatch(tx, id)
		}
		return nil
	})
	for _, id := range committed {
		err = cmp.Or(err, e.deliverBatch(ctx, id))
	}
	return err
}

// checkBatches verifies that every staged message is well formed and belongs to a batch.
func checkBatches(tx *store.Tx) (faults []error) {
	for _, name := range tx.ListNames(batchMessagesBucket) {
		if tx.Get(schema.BatchesBucket, []byte(name.Key)) == nil {
			faults = append(faults, store.Corrupt("%s has the list %x, which belongs to no batch", batchMessagesBucket, name.Key))
		}
		for list, at := tx.List(name), tx.List(name).Head(); at != list.Tail(); {
			var entry []byte
			entry, at = list.At(at)
			d := store.NewDecoder(entry)
			if channel, attributes := d.Field(), d.Field(); channel == nil || attributes == nil {
				return append(faults, store.Corrupt("the batch %x has a malformed message", name.Key))
			}
		}
	}
	return faults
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
