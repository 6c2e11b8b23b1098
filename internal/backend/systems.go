package backend

import (
	"context"
	"log/slog"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite/lock"
	"github.com/rlitego/rlite-go/rlite/priority"
	"github.com/rlitego/rlite-go/rlite/queue"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// The types of package engine, with the public ones filled in.
type (
	// PubSub is the engine of publish and subscribe.
	PubSub = engine.PubSub[pubsub.Publication, pubsub.Kind, pubsub.Overflow, pubsub.Message, pubsub.Info,
		pubsub.DurableConfig, pubsub.DurableInfo, pubsub.Delivery]
	// InboxConfig is what a subscriber asks of its inbox.
	InboxConfig = engine.InboxConfig[pubsub.Overflow]
	// Inbox is the engine of one subscriber.
	Inbox = engine.Inbox[pubsub.Kind, pubsub.Message]
	// Durable is the engine of one durable subscription.
	Durable = engine.Durable[pubsub.DurableConfig, pubsub.DurableInfo, pubsub.Delivery]
	// Member is the engine of one member of a durable subscription.
	Member = engine.Member[pubsub.Delivery]
	// Queues is the engine of bounded queues.
	Queues = engine.Queues[queue.Info]
	// PriorityQueues is the engine of priority queues.
	PriorityQueues = engine.PriorityQueues[priority.Item, priority.Info, priority.Stats]
	// Calls is the engine of request/response calls.
	Calls = engine.Calls[rpc.Info]
	// Locks is the engine of mutexes and semaphores.
	Locks = engine.Locks[lock.Kind, lock.Info]
	// LockID tells one lock from the others.
	LockID = engine.LockID[lock.Kind]
)

// The constructors of the public handles.
var (
	NewSubscriber = engine.Borrow[func(context.Context, PubSub, pubsub.Kind, []string, ...pubsub.SubscriberOption) (*pubsub.Subscriber, error)]()

	NewDurable         = engine.Borrow[func(PubSub, string) *pubsub.Durable]()
	NewQueue           = engine.Borrow[func(Queues, string) *queue.Queue]()
	NewPriorityQueue   = engine.Borrow[func(PriorityQueues, string) *priority.Queue]()
	NewEndpoint        = engine.Borrow[func(Calls, string) *rpc.Endpoint]()
	NewMutex           = engine.Borrow[func(Locks, string) *lock.Mutex]()
	NewSemaphore       = engine.Borrow[func(Locks, string) *lock.Semaphore]()
	NewPersistentMutex = engine.Borrow[func(Locks, string) *lock.PersistentMutex]()
)

var (
	filePubSub         = engine.Borrow[func(*store.Store, int64) PubSub]()
	fileQueues         = engine.Borrow[func(*store.Store) Queues]()
	filePriorityQueues = engine.Borrow[func(*store.Store) PriorityQueues]()
	fileCalls          = engine.Borrow[func(*store.Store, rpc.StreamStore, *slog.Logger) Calls]()
	fileLocks          = engine.Borrow[func(*store.Store) Locks]()
)

// OnFile registers every system with a store, and returns their engines. The limits
// are the store's, and any other field of c may be zero for its default.
func OnFile(s *store.Store, c Config) Engines {
	return Engines{
		PubSub:         filePubSub(s, c.InboxLimit),
		Locks:          fileLocks(s),
		Calls:          fileCalls(s, c.Streams, c.Logger),
		Queues:         fileQueues(s),
		PriorityQueues: filePriorityQueues(s),
	}
}
