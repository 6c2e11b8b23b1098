package durable

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

func (d *fileDurable) Parked(ctx context.Context, after uint64, limit int) ([]engine.Delivery, error) {
	for {
		var page deliveries
		var parser schema.ReplyParser
		err := d.refreshed(ctx, func(dt *Tx, _ spacePolicy) error {
			for _, p := range dt.waiting(parkedBucket, after+1) {
				if page.add(dt, &parser, &p); len(page.all) == limit || page.size+page.errorBytes > maxBatchBytes {
					break
				}
			}
			return nil
		})
		if err == nil {
			err = page.readLast(ctx, d.engine.store)
		}
		if err == nil {
			return page.all, nil
		} else if !errors.Is(err, store.ErrBodyGone) {
			return nil, err
		}
	}
}

func (d *fileDurable) Retry(ctx context.Context, ids []uint64) (int, error) {
	return d.eachParked(ctx, ids, (*Tx).unpark)
}

func (d *fileDurable) DeleteParked(ctx context.Context, ids []uint64) (int, error) {
	return d.eachParked(ctx, ids, func(dt *Tx, key []byte, p pendingMessage) { dt.removeWaiting(parkedBucket, key, p) })
}

// A parkedAction takes a message out of the bucket parked, in which it has the key.
type parkedAction func(dt *Tx, key []byte, p pendingMessage)

// eachParked acts on the parked messages with the ids, or on all if there are no ids. It changes
// nothing unless all of ids are parked, and passes over one that stops being parked while it works.
func (d *fileDurable) eachParked(ctx context.Context, ids []uint64, act parkedAction) (n int, err error) {
	if err := d.refreshed(ctx, func(*Tx, spacePolicy) error { return nil }); err != nil {
		return 0, err
	}
	if len(ids) == 0 {
		return d.allParked(ctx, act)
	}
	unchecked := ids
	err = d.transact(ctx, d.engine.store.Update, func(dt *Tx) error {
		for ; len(unchecked) > 0; unchecked = unchecked[1:] {
			if dt.spent() {
				return dt.tx.Continue()
			}
			if dt.tx.Get(parkedBucket, dt.waitingKey(unchecked[0])) == nil {
				return fmt.Errorf("parked message %d %w", unchecked[0], pubsub.ErrNotFound)
			}
		}
		for ; len(ids) > 0; ids = ids[1:] {
			if dt.spent() {
				return dt.tx.Continue()
			}
			key := bytes.Clone(dt.waitingKey(ids[0]))
			if row := dt.tx.Row(parkedBucket, key); row.Value != nil {
				act(dt, key, parsePending(dt.tx, parkedBucket, row))
				n++
			}
		}
		return nil
	})
	return n, err
}

// allParked acts on every parked message. It advances by id, so it ends even if members park
// the messages again.
func (d *fileDurable) allParked(ctx context.Context, act parkedAction) (n int, err error) {
	var from uint64
	err = d.transact(ctx, d.engine.store.Update, func(dt *Tx) error {
		for key, p := range dt.waiting(parkedBucket, from) {
			if from = p.id(); dt.spent() {
				return dt.tx.Continue()
			}
			act(dt, key, p)
			n++
		}
		return nil
	})
	return n, err
}

// unpark moves a parked message (a dead letter) to the retrying, or behind its key if that is busy,
// with a fresh allowance of attempts.
func (dt *Tx) unpark(key []byte, p pendingMessage) {
	dt.removeWaiting(parkedBucket, key, p)
	p.uncounted, p.shared, p.closes = p.attempts, 0, 0
	if messageKey := p.key(); dt.keyIsBusy(messageKey) {
		dt.block(messageKey, p)
	} else {
		dt.addWaiting(retryingBucket, 0, p)
		dt.setHeadWaits(messageKey, true)
	}
}
