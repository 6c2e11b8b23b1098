package redis

import (
	"errors"
	"fmt"
	"time"

	"github.com/rlitego/rlite-go/rlite"
)

// The defaults of the options.
const (
	DefaultPrefix   = "rlite"
	DefaultPatience = 30 * time.Second
)

type config struct {
	prefix, queuePrefix string

	patience time.Duration

	lease, heartbeat time.Duration

	options []rlite.Option
}

// An Option configures one database on Redis.
type Option struct{ apply func(*config) error }

func configure(options []Option) (c config, err error) {
	c = config{prefix: DefaultPrefix, patience: DefaultPatience}
	c.lease, c.heartbeat = DefaultLease, DefaultHeartbeat
	for _, option := range options {
		if option.apply != nil {
			err = errors.Join(err, option.apply(&c))
		}
	}
	return c, err
}

// WithPrefix sets what keys start with, before a colon, so that several databases
// can share a server. Channels take no prefix: they belong to the whole server.
// The default is [DefaultPrefix].
func WithPrefix(prefix string) Option {
	return Option{func(c *config) error {
		if c.prefix = prefix; prefix == "" {
			return errors.New("the key prefix is empty")
		}
		return nil
	}}
}

// WithPatience sets how long a call goes on trying through an outage before it
// fails with [ErrUnavailable], at most a day. The default is [DefaultPatience].
func WithPatience(patience time.Duration) Option {
	return Option{func(c *config) error {
		if c.patience = patience; patience <= 0 || patience > 24*time.Hour {
			return fmt.Errorf("the patience is %v, and must be positive and at most 24h", patience)
		}
		return nil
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
