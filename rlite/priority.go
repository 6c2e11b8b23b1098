package rlite

import (
	"context"

	"github.com/rlitego/rlite-go/rlite/priority"
)

// Priority returns a handle on the priority queue called name, which comes into
// being with its first update.
func (db *DB) Priority(name string) *priority.Queue { return priority.New(db.priorities, name) }

// Priorities describes every priority queue, in the order of their names.
func (db *DB) Priorities(ctx context.Context) ([]priority.Info, error) {
	return db.priorities.List(ctx)
}
