package filepubsub

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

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

// transact refreshes the subscription and runs fn on it. run is the store's View or
// Update. A subscription that does not exist is ErrNotFound.
func (d *fileDurable) transact(ctx context.Context, run func(context.Context, func(*store.Tx) error) error, fn func(*durableTx) error) error {
	return run(ctx, func(tx *store.Tx) error {
		r := d.find(tx)
		if r == nil {
			return pubsub.ErrNotFound
		}
		dt := new(durableTx).open(tx, r)
		dt.refresh()
		return fn(dt)
	})
}

func (r *record) config(tx *store.Tx) engine.DurableConfig {
	return engine.DurableConfig{
		Channels: subscriptions(tx, r.id, engine.KindMessage), Patterns: subscriptions(tx, r.id, engine.KindPMessage),
		MaxBytes: int64(r.limit), MaxAge: r.maxAge, MaxAttempts: int(r.maxAttempts), Overflow: r.overflow,
	}
}

func (d *fileDurable) Configure(ctx context.Context, change func(*engine.DurableConfig) (*engine.DurableConfig, error)) error {
	e := d.engine
	if err := e.limits.CheckName(d.name); err != nil {
		return err
	}
	return e.store.Update(ctx, func(tx *store.Tx) error {
		var current *engine.DurableConfig
		r := d.find(tx)
		if r != nil {
			current = new(r.config(tx))
		}
		next, err := change(current)
		if next == nil || err != nil {
			return err
		}
		if err := errors.Join(e.limits.CheckNames(next.Channels...), e.limits.CheckNames(next.Patterns...)); err != nil {
			return err
		}
		if r == nil {
			id := store.NewID().String()
			r = &record{id: id, durable: true, event: durableEvent(id), since: time.Now(), name: d.name}
			tx.Put(durablesBucket, topicKey(d.name, ""), []byte(id))
			tx.Put(membersBucket, rowKey(id), counters{}.appendCounters(nil))
		}
		r.limit, r.maxAge, r.maxAttempts, r.overflow = uint64(next.MaxBytes), next.MaxAge, uint64(next.MaxAttempts), next.Overflow
		r.put(tx)
		unsubscribeAll(tx, r.id)
		subscribe(tx, r.id, engine.KindMessage, next.Channels)
		subscribe(tx, r.id, engine.KindPMessage, next.Patterns)
		tx.Notify(r.roomEvent())
		if dt := new(durableTx).open(tx, r); r.overflow == engine.DropOldest {
			dt.trimToLimit()
			dt.save()
		}
		return nil
	})
}

func (d *fileDurable) Info(ctx context.Context) (info engine.DurableInfo, err error) {
	err = d.transact(ctx, d.engine.store.View, func(dt *durableTx) error {
		info = dt.info()
		return nil
	})
	return info, err
}

func (dt *durableTx) info() engine.DurableInfo {
	info := engine.DurableInfo{
		Name: dt.name, Created: dt.since, Config: dt.config(dt.tx), Members: []engine.MemberInfo{},
		Backlog: int64(dt.list.Len()), Retrying: int64(dt.retrying), Parked: int64(dt.parked),
		Bytes: int64(dt.size()), Oldest: dt.oldest().time(), Acked: dt.acked, Dropped: dt.dropped,
	}
	for m := range members(dt.tx, dt.id) {
		info.Unacked, info.Acked = info.Unacked+int64(m.unacked), info.Acked+m.acked
		info.Members = append(info.Members, engine.MemberInfo{
			Name: string(m.name), PID: m.owner.PID(), Process: string(m.process), Since: m.since.time(), Unacked: int64(m.unacked),
		})
	}
	slices.SortFunc(info.Members, func(a, b engine.MemberInfo) int { return a.Since.Compare(b.Since) })
	return info
}

func (d *fileDurable) Purge(ctx context.Context) (n int, err error) {
	err = d.transact(ctx, d.engine.store.Update, func(dt *durableTx) error {
		n = int(dt.list.Len() + dt.retrying + dt.parked)
		dt.list.Trim(dt.list.Tail())
		dt.deleteRows(waitingBuckets[:]...)
		dt.retrying, dt.parked, dt.bytes = 0, 0, 0
		dt.save()
		dt.madeRoom()
		return nil
	})
	return n, err
}

func (dt *durableTx) deleteRows(buckets ...store.Bucket) {
	for _, bucket := range buckets {
		for key := range dt.tx.Scan(bucket, rowKey(dt.id)) {
			dt.tx.Delete(bucket, key)
		}
	}
}

func (d *fileDurable) Delete(ctx context.Context) error {
	return d.transact(ctx, d.engine.store.Update, func(dt *durableTx) error {
		dt.list.Drop()
		dt.deleteRows(membersBucket, unackedBucket, retryingBucket, parkedBucket)
		dt.tx.Delete(durablesBucket, topicKey(d.name, ""))
		remove(dt.tx, dt.id)
		dt.tx.Notify(dt.workEvent())
		dt.madeRoom()
		return nil
	})
}

func (d *fileDurable) Parked(ctx context.Context, after uint64, limit int) (page []engine.Delivery, err error) {
	err = d.transact(ctx, d.engine.store.View, func(dt *durableTx) error {
		var parser replyParser
		size := 0
		for key, value := range dt.tx.ScanFrom(parkedBucket, rowKey(dt.id), rowKey(dt.id, after+1)) {
			page = append(page, dt.delivery(&parser, parsePending(dt.tx, parkedBucket, key, value)))
			if size += len(value); len(page) == limit || size > maxBatchBytes {
				break
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return page, nil
}

func (dt *durableTx) delivery(parser *replyParser, p pendingMessage) engine.Delivery {
	s := trailerOf(p.entry)
	d := engine.Delivery{ID: s.id, Time: s.time.time(), Attempt: int(p.attempts)}
	if !parser.parse(&d.Message, nil, p.entry, nil) {
		dt.tx.Fail(store.Corrupt("message %d of %.60q is not a reply", s.id, dt.name))
	}
	return d
}

func (d *fileDurable) Retry(ctx context.Context, ids []uint64) (n int, err error) {
	if len(ids) == 0 {
		return d.retryAll(ctx)
	}
	err = d.transact(ctx, d.engine.store.Update, func(dt *durableTx) error {
		for _, id := range ids {
			if dt.tx.Get(parkedBucket, dt.rowKey(id)) == nil {
				return fmt.Errorf("parked message %d %w", id, pubsub.ErrNotFound)
			}
		}
		for _, id := range ids {
			key := rowKey(dt.id, id)
			dt.unpark(key, dt.tx.Get(parkedBucket, key))
		}
		dt.save()
		return nil
	})
	if err != nil {
		return 0, err
	}
	return len(ids), nil
}

// retryAll retries every parked message, in as many transactions as it needs. It advances
// by id, so it ends even if members park the messages again.
func (d *fileDurable) retryAll(ctx context.Context) (total int, err error) {
	for from, more := uint64(0), true; more; {
		n := 0
		err := d.transact(ctx, d.engine.store.Update, func(dt *durableTx) error {
			more = false
			for key, value := range dt.tx.ScanFrom(parkedBucket, rowKey(dt.id), rowKey(dt.id, from)) {
				if from, more = keyNumber(key), dt.tx.Large(); more {
					break
				}
				dt.unpark(key, value)
				n++
			}
			dt.save()
			return nil
		})
		if err != nil {
			return total, err
		}
		total += n
	}
	return total, nil
}

// unpark moves a parked message (a dead letter) to the retrying, with a fresh allowance of
// attempts.
func (dt *durableTx) unpark(key, value []byte) {
	p := parsePending(dt.tx, parkedBucket, key, value)
	dt.removeWaiting(parkedBucket, key, p)
	p.uncounted = p.attempts
	dt.addWaiting(retryingBucket, 0, p)
}
