// Package onfile is the engine on a database file. Each system is a package beneath
// it, and all of them share one [store.Store].
package onfile

import (
	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filelock"
	"github.com/rlitego/rlite-go/internal/onfile/filepriority"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub"
	"github.com/rlitego/rlite-go/internal/onfile/filequeue"
	"github.com/rlitego/rlite-go/internal/onfile/filerpc"
	"github.com/rlitego/rlite-go/internal/store"
)

// Engines registers every system with a store, and returns their engines.
func Engines(s *store.Store, c engine.Config) engine.Engines {
	return engine.Engines{
		PubSub:         filepubsub.New(s, c.InboxLimit),
		Locks:          filelock.New(s),
		Calls:          filerpc.New(s, c.Streams, c.Store.Logger),
		Queues:         filequeue.New(s),
		PriorityQueues: filepriority.New(s),
	}
}
