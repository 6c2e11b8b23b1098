// Package onredis is the engine on a Redis server. Each system is a package beneath
// it, and all of them share one [core.Server]. docs/redis-keys.md describes the keys.
package onredis

import (
	"context"
	"fmt"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/batch"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/internal/onredis/redislock"
	"github.com/rlitego/rlite-go/internal/onredis/redispriority"
	"github.com/rlitego/rlite-go/internal/onredis/redispubsub"
	"github.com/rlitego/rlite-go/internal/onredis/redisqueue"
	"github.com/rlitego/rlite-go/internal/onredis/redisrpc"
)

// Connect checks the server and the layout of its keys, and returns the engines of every
// system. Apart from the watch on the schedule, none touches Redis until it is used. If owned
// is set, closing the database closes client. cluster is the caller's cluster client that
// client belongs to, or nil.
func Connect(ctx context.Context, client *goredis.Client, owned bool, cluster *goredis.ClusterClient, settings core.Config, shared engine.ServerConfig) (engine.Engines, error) {
	c := core.NewServer(client, owned, settings, shared)
	err := c.Handshake(ctx, cluster)
	if err == nil {
		err = checkLayout(ctx, c)
	}
	if err != nil {
		_ = c.Close()
		return engine.Engines{}, fmt.Errorf("open %s: %w", c.Location(), err)
	}
	messages, queues, priorityQueues, locks := redispubsub.New(c), redisqueue.New(c), redispriority.New(c), redislock.New(c)
	batches := batch.New(c, messages, queues, priorityQueues, locks)
	batches.Start(ctx)
	return engine.Engines{
		Server: c, PubSub: messages, Queues: queues, PriorityQueues: priorityQueues, Calls: redisrpc.New(c), Locks: locks,
		Batches: batches, Schedule: batches,
	}, nil
}
