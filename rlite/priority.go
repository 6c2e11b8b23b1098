package rlite

import (
	"context"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/rlite/priority"
)

// PriorityQueue returns a handle on the priority queue called name, which comes into
// being with its first update.
func (db *DB) PriorityQueue(name string) *priority.Queue {
	return (*priority.Queue)(engine.NewHandle(engine.PriorityQueue{Engine: db.engines.PriorityQueues, Name: name}))
}

// PriorityQueues describes every priority queue, in the order of their names.
func (db *DB) PriorityQueues(ctx context.Context) ([]priority.Info, error) {
	all, err := db.engines.PriorityQueues.List(ctx)
	return engine.ConvertAll(all, func(info engine.PriorityInfo) priority.Info { return priority.Info(info) }), err
}
