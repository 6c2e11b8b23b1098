package rlite

import (
	"context"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// Queue returns a handle on the bounded queue called name, which need not exist
// yet: see [queue.Queue.Create].
func (db *DB) Queue(name string) *queue.Queue {
	return (*queue.Queue)(engine.NewHandle(engine.Queue{Engine: db.engines.Queues, Ref: engine.QueueRef{Name: name}}))
}

// Queues describes every bounded queue, in the order of their names.
func (db *DB) Queues(ctx context.Context) ([]queue.Info, error) {
	all, err := db.engines.Queues.List(ctx)
	return engine.ConvertAll(all, func(info engine.QueueInfo) queue.Info { return queue.Info(info) }), err
}
