package redis

import (
	"errors"
	"time"

	"github.com/rlitego/rlite-go/internal/engine/option"
	"github.com/rlitego/rlite-go/internal/onredis"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/rlite"
)

// The defaults of the options.
const (
	DefaultPrefix      = "rlite"
	DefaultQueuePrefix = "__pressure__" // as in the pressure protocol
	DefaultPatience    = 30 * time.Second
	DefaultLease       = 15 * time.Second
	DefaultHeartbeat   = 15 * time.Second
)

type config struct {
	core.Config
	options []rlite.Option
}

// An Option configures one database on Redis.
type Option struct{ apply option.Option[config] }

func configure(options []Option) (c config, err error) {
	c.Config = core.Config{Prefix: DefaultPrefix, Patience: DefaultPatience, Lease: DefaultLease, Heartbeat: DefaultHeartbeat}
	err = option.Apply(&c, options, func(o Option) option.Option[config] { return o.apply })
	if c.QueuePrefix == "" {
		c.QueuePrefix = defaultQueuePrefix(c.Prefix)
	}
	return c, errors.Join(err, onredis.CheckPrefixes(c.Config))
}

// defaultQueuePrefix returns the queue prefix that goes with a key prefix.
func defaultQueuePrefix(prefix string) string {
	if prefix == DefaultPrefix {
		return DefaultQueuePrefix
	}
	return prefix + ":queue"
}

// WithPrefix sets what keys start with, before a colon, so that several databases
// can share a server. Channels take no prefix: they belong to the whole server.
// In a Redis Cluster the prefix is the keys' hash tag, so a database is on one node,
// and several prefixes spread the load. The default is [DefaultPrefix].
func WithPrefix(prefix string) Option {
	return Option{func(c *config) error {
		if c.Prefix = prefix; prefix == "" {
			return errors.New("the key prefix is empty")
		}
		return nil
	}}
}

// WithPatience sets how long a call goes on trying through an outage before it
// fails with [ErrUnavailable], at most a day. The default is [DefaultPatience].
func WithPatience(patience time.Duration) Option {
	return Option{func(c *config) error {
		c.Patience = patience
		return option.Within("the patience", patience, time.Nanosecond, 24*time.Hour)
	}}
}

// WithOptions applies options of package rlite: the limits, the logger and the
// stream store. The journal size and the busy timeout have no effect on Redis, and
// [rlite.SyncAlways] is refused, since only the server can promise it.
func WithOptions(options ...rlite.Option) Option {
	return Option{func(c *config) error {
		c.options = append(c.options, options...)
		return nil
	}}
}

// WithLease sets how long a lock outlasts its holder's last renewal, from 100 ms to a
// day. A holder renews six times in a lease, and has lost the lock when two thirds of
// one pass without a renewal. Give every process the same lease: it is also how long
// locks are withheld after Redis has lost its data, and how long the reservations of
// both kinds of queue outlast their holder. The default is [DefaultLease].
func WithLease(lease time.Duration) Option {
	return Option{func(c *config) error {
		c.Lease = lease.Truncate(time.Millisecond)
		return option.Within("the lease", lease, 100*time.Millisecond, 24*time.Hour)
	}}
}

// WithHeartbeat sets how often callers and workers show that they are alive, from 10 ms
// to an hour. A worker is taken for dead after four intervals of silence and a caller
// after six, each by its own setting. An outage that long ends their calls too. The
// default is [DefaultHeartbeat].
func WithHeartbeat(interval time.Duration) Option {
	return Option{func(c *config) error {
		c.Heartbeat = interval
		return option.Within("the heartbeat interval", interval, 10*time.Millisecond, time.Hour)
	}}
}

// WithQueuePrefix sets what the keys of bounded queues start with, before a colon:
// the pressure protocol's PRESSURE_PREFIX. The default is [DefaultQueuePrefix], or
// "PREFIX:queue" if [WithPrefix] has set the database apart from others. It must differ
// from that prefix, or a queue's keys could be those of another system. In a Redis
// Cluster the keys start with the database's hash tag, so neither other pressure
// clients nor databases with other prefixes share its queues.
func WithQueuePrefix(prefix string) Option {
	return Option{func(c *config) error {
		if c.QueuePrefix = prefix; prefix == "" {
			return errors.New("the queue prefix is empty")
		}
		return nil
	}}
}
