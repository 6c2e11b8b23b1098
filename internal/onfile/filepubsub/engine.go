// Package filepubsub implements publish and subscribe, both plain and durable, on a
// database file. A publish appends to the list of each matching subscriber (publish.go,
// router.go). A plain subscriber reads its list through inbox.go. Package durable has the
// readers of durable subscriptions and logs, and package schema the rows and entries that all share.
package filepubsub

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/durable"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// An Engine is the [engine.PubSub] on a database file.
type Engine struct {
	*durable.Subscriptions

	store      *store.Store
	limits     store.Limits
	inboxLimit int64

	// These fields are used only inside transactions, so the write lock guards them.
	router      router
	shardRouter router
	plan        plan

	// needsPlan says that the last publish had a durable or a full recipient. The next is then
	// likely to have one too, and does not try [store.Store.Deliver].
	needsPlan atomic.Bool

	mu       sync.Mutex // guards attached, which is nil once closed
	attached map[attachment]struct{}

	closedRows closedRows
}

// New registers the system with a store, and returns its engine.
func New(s *store.Store, inboxLimit int64) *Engine {
	e := &Engine{
		store: s, limits: s.Limits(), inboxLimit: cmp.Or(inboxLimit, pubsub.DefaultInboxLimit),
		attached: map[attachment]struct{}{}, shardRouter: router{kind: engine.KindSMessage},
	}
	e.Subscriptions = durable.NewSubscriptions(s, durable.Host{
		Register:     func(m durable.Member) bool { return e.register(m) },
		Unregister:   func(m durable.Member) bool { return e.unregister(m) },
		DeliverBatch: e.deliverBatch,
	})
	s.Register(store.System{
		Buckets: []store.Bucket{schema.SubscribersBucket, schema.PsubscribersBucket, schema.SubscriptionsBucket, schema.MessagesBucket},
		Sweep:   e.sweep,
		Check:   check,
	})
	return e
}

// sweep removes every dead subscriber and member, and returns how many there were.
func (e *Engine) sweep(ctx context.Context) (int, error) {
	subscribers, subscribersErr := e.sweepSubscribers(ctx)
	members, membersErr := durable.Sweep(ctx, e.store)
	return subscribers + members, cmp.Or(subscribersErr, membersErr, e.sweepBatches(ctx), durable.SweepLogs(ctx, e.store))
}

// An attachment is an inbox or a member: something that closes with the engine.
type attachment interface {
	// Stop ends the attachment's calls. It does not need the write lock.
	Stop() error
	// RemoveRows deletes the attachment's rows.
	RemoveRows(*store.Tx)
}

// register records a for Close to close. It returns false if the engine is already closed.
func (e *Engine) register(a attachment) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.attached != nil {
		e.attached[a] = struct{}{}
	}
	return e.attached != nil
}

// unregister forgets a. It returns true if a was registered, and the caller must then
// close it.
func (e *Engine) unregister(a attachment) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	_, attached := e.attached[a]
	delete(e.attached, a)
	return attached
}

// Close implements [engine.PubSub].
func (e *Engine) Close() error {
	e.mu.Lock()
	all := slices.Collect(maps.Keys(e.attached))
	e.attached = nil
	e.mu.Unlock()
	e.flushClosedRows()
	return e.detach(all...)
}

// detach stops attachments and tries to delete their rows. Other processes see them as
// dead from now on, so a sweep removes any rows that detach cannot, as when a stopped
// process holds the write lock. It waits for the lock up to the busy timeout if a member holds
// messages, and otherwise only briefly.
func (e *Engine) detach(all ...attachment) (err error) {
	if len(all) == 0 {
		return nil
	}
	var holders []durable.Member
	for _, a := range all {
		err = errors.Join(err, a.Stop())
		if m, ok := a.(durable.Member); ok && m.Holds() {
			holders = append(holders, m)
		}
	}
	removeRows := func(tx *store.Tx) error {
		for ; len(all) > 0; all = all[1:] {
			if tx.OverBudget() {
				return tx.Continue()
			}
			all[0].RemoveRows(tx)
		}
		return nil
	}
	if len(holders) == 0 {
		ctx, cancel := context.WithTimeout(context.Background(), store.CleanupTimeout)
		defer cancel()
		_ = e.store.Update(ctx, removeRows)
		return err
	}
	// A cleanup that is still pending when the handle closes tells the others that it did not die.
	if e.store.CleanUp(context.Background(), removeRows) == nil {
		for _, m := range holders {
			m.ReleaseHeld()
		}
	}
	return err
}

// sweepSubscribers removes every dead plain subscriber, and returns how many there were.
func (e *Engine) sweepSubscribers(ctx context.Context) (removed int, err error) {
	var from []byte
	err = e.store.View(ctx, func(tx *store.Tx) error {
		for key, value := range schema.RecordsFrom(tx, from) {
			from = append(from[:0:0], key...)
			if tx.OverBudget() {
				return tx.Continue()
			}
			// Reporting damage is for Check.
			if r, err := schema.ParseRecord(key, value); err == nil && !r.Durable && tx.RemoveIfDead(r.Addr) {
				if !schema.RemoveSubscriber(tx, r.ID) {
					return tx.Continue()
				}
				removed++
			}
		}
		return nil
	})
	return removed, err
}
