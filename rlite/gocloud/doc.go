// Package gocloud is a driver for the Go CDK's package pubsub, on a file or on Redis.
//
// A topic is a channel, and metadata are headers. A subscription is a member of a durable
// subscription, so delivery is at least once and Nack works. Open them with [OpenTopic] and
// [OpenSubscription], or import this package for the URLs that [URLOpener] describes:
//
//	rlite://orders?db=events.db                  the topic "orders"
//	rlite://mailer?db=events.db&channel=orders   the subscription "mailer" to it
//
// # As
//
// These types of packages rlite and rlite-go/pubsub are there for As:
//
//   - Topic: *rlite.DB
//   - Subscription: *pubsub.Durable
//   - Message: pubsub.Delivery
//   - Message.BeforeSend: *pubsub.Publication, in which to set a Key, a DedupID or an At
//   - Message.AfterSend: none
//
// Errors wrap those of the database, so errors.Is and errors.As find them.
package gocloud
