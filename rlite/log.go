package rlite

import (
	"context"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/pubsub"
)

// Log returns the log with a name, which need not exist yet.
func (db *DB) Log(name string) *pubsub.Log {
	return (*pubsub.Log)(engine.NewHandle(engine.NamedLog{Engine: db.engines.PubSub.Log(name), Name: name}))
}

// Logs describes every log, sorted by name.
func (db *DB) Logs(ctx context.Context) ([]pubsub.LogInfo, error) {
	logs, err := db.engines.PubSub.Logs(ctx)
	if err != nil {
		return nil, err
	}
	return describeAll(logs, func(l engine.NamedLog) (pubsub.LogInfo, error) {
		return (*pubsub.Log)(engine.NewHandle(l)).Info(ctx)
	})
}
