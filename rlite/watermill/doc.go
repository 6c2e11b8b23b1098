// Package watermill is a Publisher and a Subscriber for Watermill, on a file or on Redis.
//
// A topic is a channel, and metadata are headers. A consumer group has a durable subscription for each
// topic, named GROUP:TOPIC. So every group gets every message at least once, and the subscribers of
// one group share them. A group gets what is published after its first Subscribe or
// SubscribeInitialize, and with [SubscriberConfig.History] earlier messages too.
//
// Both types use a database that the program has opened, and closing them leaves it open. Programs
// that do not use Watermill can publish to the same channels, and subscribe to them.
package watermill

import "errors"

// UUIDHeader is the header that carries a message's UUID.
const UUIDHeader = "_watermill_message_uuid"

var errNoDB = errors.New("the database is nil")
