package filepubsub

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// fileDurable is the [engine.Durable] on a database file.
type fileDurable struct {
	engine *Engine
	name   string
}

// Durable implements [engine.PubSub].
func (e *Engine) Durable(name string) engine.Durable { return &fileDurable{engine: e, name: name} }

// find returns the subscription's record, or nil.
func (d *fileDurable) find(tx *store.Tx) *record {
	id := tx.Get(durablesBucket, topicKey(d.name, ""))
	if id == nil {
		return nil
	}
	r, err := getRecord(tx, string(id))
	tx.Fail(err)
	return r
}

// A runner is the store's View or Update.
type runner func(context.Context, func(*store.Tx) error) error

// transact runs fn on the subscription, and saves its counters. A subscription that does not
// exist, or is deleted between two slices, is ErrNotFound.
func (d *fileDurable) transact(ctx context.Context, run runner, fn func(*durableTx) error) error {
	var id string
	return run(ctx, func(tx *store.Tx) error {
		r := d.find(tx)
		if r == nil || id != "" && id != r.id {
			return pubsub.ErrNotFound
		}
		id = r.id
		return new(durableTx).open(tx, r).saveAfter(fn)
	})
}

// updateByID is transact for a subscription that may have lost its name to Delete.
func updateByID(ctx context.Context, run runner, id string, fn func(*durableTx) error) error {
	return run(ctx, func(tx *store.Tx) error {
		value := tx.Get(subscriptionsBucket, []byte(id))
		if value == nil {
			return pubsub.ErrNotFound
		}
		r, err := parseRecord([]byte(id), value)
		if err != nil {
			return err
		}
		return new(durableTx).open(tx, r).saveAfter(fn)
	})
}

func (dt *durableTx) saveAfter(fn func(*durableTx) error) error {
	err := fn(dt)
	dt.save()
	return err
}

// refreshed is transact for a call that needs the subscription up to date.
func (d *fileDurable) refreshed(ctx context.Context, fn func(*durableTx, spacePolicy) error) error {
	var r refresher
	return r.space.run(func() error {
		return d.transact(ctx, d.engine.store.View, func(dt *durableTx) error {
			if err := r.refresh(dt); err != nil {
				return err
			}
			return fn(dt, r.space)
		})
	})
}

func (d *fileDurable) Info(ctx context.Context) (engine.DurableInfo, error) {
	info := engine.DurableInfo{Members: []engine.MemberInfo{}}
	var settings configReader
	var from uint64
	err := d.refreshed(ctx, func(dt *durableTx, space spacePolicy) error {
		if err := settings.read(dt, space); err != nil {
			return err
		}
		for m := range members(dt.tx, dt.id, from) {
			if from = m.number; dt.spent() {
				return dt.tx.Continue()
			}
			if info.Acked += m.acked; m.state != memberActive { // there was no space to release its messages
				info.Retrying, info.Bytes = info.Retrying+int64(m.unacked), info.Bytes+int64(m.bytes)
				continue
			}
			info.Unacked += int64(m.unacked)
			info.Members = append(info.Members, engine.MemberInfo{
				Name: string(m.name), PID: m.owner.PID(), Process: string(m.process), Since: m.since.time(), Unacked: int64(m.unacked),
			})
		}
		info.Name, info.Created, info.Config, info.Oldest = dt.name, dt.since, settings.config, dt.oldest().time()
		info.Backlog, info.Parked, info.Dropped = int64(dt.backlogLen()), int64(dt.parked), dt.dropped
		info.Retrying, info.Bytes, info.Acked = info.Retrying+int64(dt.retrying), info.Bytes+int64(dt.size()), info.Acked+dt.acked
		return nil
	})
	if err != nil {
		return engine.DurableInfo{}, err
	}
	slices.SortFunc(info.Members, func(a, b engine.MemberInfo) int { return a.Since.Compare(b.Since) })
	return info, nil
}

// Purge discards what members that are gone still hold without releasing it first. Only the
// overdue messages of active members have to be moved.
func (d *fileDurable) Purge(ctx context.Context) (n int, err error) {
	var overdue reclaimer
	var from uint64
	scanned := false
	err = d.transact(ctx, d.engine.store.Update, func(dt *durableTx) error {
		for m := range members(dt.tx, dt.id, from) {
			if scanned {
				break
			}
			if from = m.number; dt.spent() {
				return dt.tx.Continue()
			}
			if dt.noticeDeath(&m); m.unacked > 0 && m.state != memberActive {
				dt.tx.Discard(unackedBucket, dt.rowKey(m.number))
				n, m.unacked = n+int(m.unacked), 0
				dt.storeMember(&m)
			} else if m.unacked > 0 && m.deadline.passed(dt.now) {
				overdue.add(m.number)
			}
		}
		scanned = true
		done := overdue.release(dt)
		dt.expireBacklog()
		if n += dt.purge(); !done {
			return dt.tx.Continue()
		}
		return nil
	})
	return n, err
}

// purge discards the backlog and the retrying and parked messages, and returns their number.
func (dt *durableTx) purge() int {
	n := int(dt.backlogLen() + dt.retrying + dt.parked)
	if dt.clearBacklog(); dt.retrying+dt.parked > 0 {
		for _, bucket := range waitingBuckets {
			dt.tx.Discard(bucket, dt.waitingKey())
		}
		dt.generation++
	}
	dt.retrying, dt.parked, dt.bytes, dt.shedding = 0, 0, 0, false
	dt.madeRoom()
	return n
}

// Delete takes effect in its first commit. If the subscription has many names, its record stays
// until they have been removed, since publishers look it up through them.
func (d *fileDurable) Delete(ctx context.Context) error {
	var unfinished string
	err := d.transact(ctx, d.engine.store.Update, func(dt *durableTx) error {
		tx := dt.tx
		dt.purge()
		tx.Discard(unackedBucket, dt.rowKey())
		tx.Delete(durablesBucket, topicKey(d.name, ""))
		tx.Notify(dt.workEvent())
		if !dt.removeNames() {
			unfinished, dt.limit, dt.maxAge, dt.overflow = dt.id, math.MaxInt64, 0, engine.DropOldest // it holds up no publisher
			dt.put(tx)
			dt.putChange(store.Body{}, 0)
		}
		return nil
	})
	if err != nil || unfinished == "" {
		return err
	}
	err = updateByID(context.WithoutCancel(ctx), d.engine.store.Update, unfinished, func(dt *durableTx) error { return dt.finishChange(noSpace) })
	if errors.Is(err, pubsub.ErrNotFound) {
		return nil
	}
	return err
}

func (d *fileDurable) Parked(ctx context.Context, after uint64, limit int) ([]engine.Delivery, error) {
	for {
		var page deliveries
		var parser replyParser
		err := d.refreshed(ctx, func(dt *durableTx, _ spacePolicy) error {
			for _, p := range dt.waiting(parkedBucket, after+1) {
				if page.add(dt, &parser, p); len(page.all) == limit || page.size > maxBatchBytes {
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

// Retry changes nothing unless all of ids are parked. It passes over one that stops being parked
// while it works.
func (d *fileDurable) Retry(ctx context.Context, ids []uint64) (n int, err error) {
	if err := d.refreshed(ctx, func(*durableTx, spacePolicy) error { return nil }); err != nil {
		return 0, err
	}
	if len(ids) == 0 {
		return d.retryAll(ctx)
	}
	unchecked := ids
	err = d.transact(ctx, d.engine.store.Update, func(dt *durableTx) error {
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
				dt.unpark(key, parsePending(dt.tx, parkedBucket, row))
				n++
			}
		}
		return nil
	})
	return n, err
}

// retryAll retries every parked message. It advances by id, so it ends even if members park
// the messages again.
func (d *fileDurable) retryAll(ctx context.Context) (n int, err error) {
	var from uint64
	err = d.transact(ctx, d.engine.store.Update, func(dt *durableTx) error {
		for key, p := range dt.waiting(parkedBucket, from) {
			if from = p.id(); dt.spent() {
				return dt.tx.Continue()
			}
			dt.unpark(key, p)
			n++
		}
		return nil
	})
	return n, err
}

// unpark moves a parked message (a dead letter) to the retrying, with a fresh allowance of
// attempts.
func (dt *durableTx) unpark(key []byte, p pendingMessage) {
	dt.removeWaiting(parkedBucket, key, p)
	p.uncounted = p.attempts
	dt.addWaiting(retryingBucket, 0, p)
}
