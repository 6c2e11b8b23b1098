package pubsub

import "github.com/rlitego/rlite-go/internal/engine"

// What the public types stand on: the file, or Redis.
type (
	anyEngine     = engine.PubSub[Publication, Kind, Overflow, Message, Info, DurableConfig, DurableInfo, Delivery]
	inboxEngine   = engine.Inbox[Kind, Message]
	durableEngine = engine.Durable[DurableConfig, DurableInfo, Delivery]
	memberEngine  = engine.Member[Delivery]
	inboxConfig   = engine.InboxConfig[Overflow]
)

func init() {
	engine.Lend(newFileEngine)
	engine.Lend(newSubscriber)
	engine.Lend(newDurable)
}
