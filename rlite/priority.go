package rlite

import (
	"context"

	"github.com/rlitego/rlite-go/internal/backend"
	"github.com/rlitego/rlite-go/rlite/priority"
)

// PriorityQueue returns a handle on the priority queue called name, which comes into
// being with its first update.
func (db *DB) PriorityQueue(name string) *priority.Queue {
	return backend.NewPriorityQueue(db.engines.PriorityQueues, name)
}

// PriorityQueues describes every priority queue, in the order of their names.
func (db *DB) PriorityQueues(ctx context.Context) ([]priority.Info, error) {
	return db.engines.PriorityQueues.List(ctx)
}
