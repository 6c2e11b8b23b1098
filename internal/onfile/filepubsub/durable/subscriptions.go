// Package durable implements durable subscriptions and logs on a database file. Package filepubsub
// appends messages to their lists, and this package does all else. A member takes messages from its
// subscription's list (member.go), and a log is a list that reading does not trim (log_tx.go).
package durable

import (
	"cmp"
	"context"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
)

// Subscriptions are the durable subscriptions and the logs, as one handle sees them.
type Subscriptions struct {
	store  *store.Store
	limits store.Limits
	host   Host
}

// A Host is what [Subscriptions] need of the engine that publishes to them.
type Host struct {
	// Register has the host close a member when it closes itself. It returns false if it has already.
	Register func(Member) bool
	// Unregister undoes Register. It returns true if the member was registered, and the caller must
	// then close it.
	Unregister func(Member) bool
	// DeliverBatch finishes the delivery of a large batch.
	DeliverBatch func(ctx context.Context, id uint64) error
}

// A Member is a member of a durable subscription, as its [Host] closes it.
type Member interface {
	// Stop ends the member's calls. It does not need the write lock.
	Stop() error
	// RemoveRows marks the member as closed.
	RemoveRows(*store.Tx)
	// Holds reports whether the member had unacknowledged messages when it last looked.
	Holds() bool
	// ReleaseHeld follows RemoveRows, and gives those messages to the other members.
	ReleaseHeld()
}

// NewSubscriptions returns the durable subscriptions and logs of a store.
func NewSubscriptions(s *store.Store, host Host) *Subscriptions {
	return &Subscriptions{store: s, limits: s.Limits(), host: host}
}

// Durables implements [engine.PubSub].
func (e *Subscriptions) Durables(ctx context.Context) (all []engine.NamedDurable, err error) {
	err = e.store.Walk(ctx, durablesBucket, nil, func(_ *store.Tx, key, _ []byte) error {
		name, _ := schema.ParseTopicKey(key)
		all = append(all, engine.NamedDurable{Engine: e.Durable(name), Name: name})
		return nil
	})
	slices.SortFunc(all, func(a, b engine.NamedDurable) int { return cmp.Compare(a.Name, b.Name) })
	return all, err
}
