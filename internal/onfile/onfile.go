// Package onfile is the engine on a database file. Each system is a package beneath
// it, and all of them share one [store.Store].
package onfile

import (
	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/batch"
	"github.com/rlitego/rlite-go/internal/onfile/filelock"
	"github.com/rlitego/rlite-go/internal/onfile/filepriority"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub"
	"github.com/rlitego/rlite-go/internal/onfile/filequeue"
	"github.com/rlitego/rlite-go/internal/onfile/filerpc"
	"github.com/rlitego/rlite-go/internal/onfile/schedule"
	"github.com/rlitego/rlite-go/internal/store"
)

// Engines registers every system with a store, and returns their engines.
func Engines(s *store.Store, c engine.Config) engine.Engines {
	messages, locks, calls := filepubsub.New(s, c.InboxLimit), filelock.New(s), filerpc.New(s, c.Streams, c.Store.Logger)
	queues, priorityQueues := filequeue.New(s), filepriority.New(s)
	return engine.Engines{
		PubSub: messages, Locks: locks, Calls: calls, Queues: queues, PriorityQueues: priorityQueues,
		Batches:  batch.New(s, messages, queues, priorityQueues, locks),
		Schedule: schedule.Start(s, messages),
	}
}
