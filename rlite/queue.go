package rlite

import (
	"context"

	"github.com/rlitego/rlite-go/internal/backend"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// Queue returns a handle on the bounded queue called name, which need not exist
// yet: see [queue.Queue.Create].
func (db *DB) Queue(name string) *queue.Queue { return backend.NewQueue(db.engines.Queues, name) }

// Queues describes every bounded queue, in the order of their names.
func (db *DB) Queues(ctx context.Context) ([]queue.Info, error) { return db.engines.Queues.List(ctx) }
