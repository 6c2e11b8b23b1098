package durable

import (
	"context"
	"errors"
	"math"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// fileDurable is the [engine.Durable] on a database file.
type fileDurable struct {
	engine *Subscriptions
	name   string
}

// Durable implements [engine.PubSub].
func (e *Subscriptions) Durable(name string) engine.Durable {
	return &fileDurable{engine: e, name: name}
}

// find returns the subscription's record, or nil.
func (d *fileDurable) find(tx *store.Tx) *schema.Record {
	id := tx.Get(durablesBucket, schema.TopicKey(d.name, ""))
	if id == nil {
		return nil
	}
	r, err := schema.GetRecord(tx, string(id))
	tx.Fail(err)
	return r
}

// A runner is the store's View or Update.
type runner func(context.Context, func(*store.Tx) error) error

// transact runs fn on the subscription, and saves its counters. A subscription that does not
// exist, or is deleted between two slices, is ErrNotFound.
func (d *fileDurable) transact(ctx context.Context, run runner, fn func(*Tx) error) error {
	var id string
	return run(ctx, func(tx *store.Tx) error {
		r := d.find(tx)
		if r == nil || id != "" && id != r.ID {
			return pubsub.ErrNotFound
		}
		id = r.ID
		return new(Tx).Open(tx, r).saveAfter(fn)
	})
}

// updateByID is transact for a subscription that may have lost its name to Delete.
func updateByID(ctx context.Context, run runner, id string, fn func(*Tx) error) error {
	return run(ctx, func(tx *store.Tx) error {
		value := tx.Get(schema.SubscriptionsBucket, []byte(id))
		if value == nil {
			return pubsub.ErrNotFound
		}
		r, err := schema.ParseRecord([]byte(id), value)
		if err != nil {
			return err
		}
		return new(Tx).Open(tx, r).saveAfter(fn)
	})
}

func (dt *Tx) saveAfter(fn func(*Tx) error) error {
	err := fn(dt)
	dt.Save()
	return err
}

// refreshed is transact for a call that needs the subscription up to date.
func (d *fileDurable) refreshed(ctx context.Context, fn func(*Tx, spacePolicy) error) error {
	var r refresher
	return r.space.run(func() error {
		return d.transact(ctx, d.engine.store.View, func(dt *Tx) error {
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
	err := d.refreshed(ctx, func(dt *Tx, space spacePolicy) error {
		if err := settings.read(dt, space); err != nil {
			return err
		}
		for m := range members(dt.tx, dt.ID, from) {
			if from = m.number; dt.spent() {
				return dt.tx.Continue()
			}
			if info.Acked += m.acked; m.state != memberActive { // there was no space to release its messages
				info.Retrying, info.Bytes = info.Retrying+int64(m.unacked), info.Bytes+int64(m.bytes)
				continue
			}
			info.Unacked += int64(m.unacked)
			info.Members = append(info.Members, engine.MemberInfo{
				Name: string(m.name), PID: m.owner.PID(), Process: string(m.process), Since: m.since.Time(), Unacked: int64(m.unacked),
				HeldSince: dt.heldSince(&m).Time(),
			})
		}
		info.Name, info.Created, info.Config, info.Oldest = dt.Name, dt.Since, settings.config, dt.oldestUndelivered().Time()
		info.Backlog, info.Parked, info.Dropped = int64(dt.undelivered()), int64(dt.parked), dt.dropped
		info.Retrying, info.Bytes, info.Acked = info.Retrying+int64(dt.retrying), info.Bytes+int64(dt.size()), info.Acked+dt.acked
		return nil
	})
	if err != nil {
		return engine.DurableInfo{}, err
	}
	slices.SortFunc(info.Members, func(a, b engine.MemberInfo) int { return a.Since.Compare(b.Since) })
	return info, nil
}

// heldSince returns when a member received the message that it has held longest, going by its
// first rows.
func (dt *Tx) heldSince(m *memberRow) (since schema.Nanos) {
	const mostRows = 256
	if m.unacked == 0 {
		return 0
	}
	rows := 0
	for _, value := range dt.tx.Scan(unackedBucket, rowKey(dt.ID, m.number)) {
		var first pendingMessage
		d := store.NewDecoder(value)
		first.read(&d)
		if since, rows = since.Sooner(first.received), rows+1; rows == mostRows {
			break
		}
	}
	return since
}

// Purge discards what members that are gone still hold without releasing it first, unless that
// would leave keys held. The overdue messages of active members have to be moved.
func (d *fileDurable) Purge(ctx context.Context) (n int, err error) {
	var overdue reclaimer
	var from uint64
	scanned := false
	err = d.transact(ctx, d.engine.store.Update, func(dt *Tx) error {
		for m := range members(dt.tx, dt.ID, from) {
			if scanned {
				break
			}
			if from = m.number; dt.spent() {
				return dt.tx.Continue()
			}
			if dt.noticeDeath(&m); m.unacked > 0 && m.state != memberActive && !dt.holdsKeys() {
				dt.tx.Discard(unackedBucket, dt.rowKey(m.number))
				n, m.unacked = n+int(m.unacked), 0
				dt.storeMember(&m)
			} else if m.unacked > 0 && (m.state != memberActive || m.deadline.Passed(dt.Now)) {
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

// purge discards the backlog and the messages in waitingBuckets, and returns their number.
func (dt *Tx) purge() int {
	n := int(dt.undelivered() + dt.retrying + dt.parked)
	if dt.clearBacklog(); dt.retrying+dt.parked+dt.blocked > 0 {
		for _, bucket := range append(waitingBuckets[:], linesBucket, readyBucket) {
			dt.tx.Discard(bucket, dt.waitingKey())
		}
		dt.generation++
		dt.tx.Notify(dt.WorkEvent()) // members may have been draining for a suspect
	}
	dt.retrying, dt.parked, dt.blocked, dt.ready, dt.bytes, dt.shedding = 0, 0, 0, 0, 0, false
	dt.madeRoom()
	return n
}

// Delete takes effect in its first commit. If the subscription has many names, its record stays
// until they have been removed, since publishers look it up through them.
func (d *fileDurable) Delete(ctx context.Context) error {
	var unfinished string
	err := d.transact(ctx, d.engine.store.Update, func(dt *Tx) error {
		tx := dt.tx
		dt.purge()
		tx.Discard(unackedBucket, dt.rowKey())
		if dt.holdsKeys() {
			tx.Discard(heldKeysBucket, dt.rowKey())
		}
		tx.Delete(durablesBucket, schema.TopicKey(d.name, ""))
		tx.Notify(dt.WorkEvent())
		if !dt.removeNames() {
			unfinished, dt.Limit, dt.MaxAge, dt.Overflow = dt.ID, math.MaxInt64, 0, engine.DropOldest // it holds up no publisher
			dt.Put(tx)
			dt.putChange(store.Body{}, 0)
		}
		return nil
	})
	if err != nil || unfinished == "" {
		return err
	}
	err = updateByID(context.WithoutCancel(ctx), d.engine.store.Update, unfinished, func(dt *Tx) error { return dt.finishChange(noSpace) })
	if errors.Is(err, pubsub.ErrNotFound) {
		return nil
	}
	return err
}
