// Package filepubsub is the engine of publish and subscribe, plain and durable on a database file.
package filepubsub

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// An Engine is the [engine.PubSub] on a database file.
type Engine struct {
	store      *store.Store
	limits     store.Limits
	inboxLimit int64

	// These are used only inside transactions, which take turns.
	router router
	plan   plan

	mu       sync.Mutex // guards attached, which is nil once closed
	attached map[attachment]struct{}
}

// New registers the system with a store, and returns its engine.
func New(s *store.Store, inboxLimit int64) *Engine {
	s.Register(store.System{
		Buckets: []store.Bucket{subscribersBucket, psubscribersBucket, subscriptionsBucket, messagesBucket},
		Sweep:   sweep,
		Check:   check,
	})
	return &Engine{
		store: s, limits: s.Limits(), inboxLimit: cmp.Or(inboxLimit, pubsub.DefaultInboxLimit),
		attached: map[attachment]struct{}{},
	}
}

// An attachment is an inbox or a member: something that closes with the engine.
type attachment interface {
	// stop ends its calls, without the write lock.
	stop() error
	// leave removes its rows.
	removeRows(*store.Tx)
}

// register reports whether the engine is still open, and a is now attached.
func (e *Engine) register(a attachment) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.attached != nil {
		e.attached[a] = struct{}{}
	}
	return e.attached != nil
}

// unregister reports whether a was attached, and is now the caller's to close.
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
	return e.detach(all...)
}

// detach closes things that others will take for dead from now on. So the rows that
// it leaves, behind a stopped process say, go like any dead one's.
func (e *Engine) detach(all ...attachment) (err error) {
	if len(all) == 0 {
		return nil
	}
	for _, a := range all {
		err = errors.Join(err, a.stop())
	}
	ctx, cancel := context.WithTimeout(context.Background(), store.CleanupTimeout)
	defer cancel()
	_ = e.store.Update(ctx, func(tx *store.Tx) error {
		for _, a := range all {
			if !tx.Large() {
				a.removeRows(tx)
			}
		}
		return nil
	})
	return err
}
