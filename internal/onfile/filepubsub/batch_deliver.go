package filepubsub

import (
	"cmp"
	"context"
	"encoding/binary"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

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
