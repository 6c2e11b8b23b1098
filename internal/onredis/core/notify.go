package core

import (
	"context"
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

const (
	// PollInterval is how often a waiter checks its condition if no notification comes.
	PollInterval = time.Second
	// linger is how long a channel stays subscribed for the next waiter.
	linger = time.Second
)

// A notifier is the one pub/sub connection on which all of a DB's waiters listen. A
// notification is any message on a watched channel, and only a hint to check again. The
// confirmation of a subscription counts as a notification, which makes up for any that
// were missed before it or during an outage.
type notifier struct {
	start   sync.Once
	changed chan struct{} // tells syncSubscriptions that wanted or unwanted has grown
	redial  atomic.Bool   // tells it, with a signal on changed, to replace its connection

	mu       sync.Mutex // guards the fields below, and those of each watchedChannel
	channels map[string]*watchedChannel
	wanted   []string // channels that are not subscribed to yet
	unwanted []string // channels to unsubscribe from at once
}

// A watchedChannel is a notification channel and the watches on it.
type watchedChannel struct {
	watches    map[*Watch]struct{}
	subscribed bool // SUBSCRIBE has been sent, or the channel is in notifier.wanted
	idle       bool // the channel has had no watch since the last takeIdle
}

// A Watch receives the notifications on some channels. Its owner misses no change,
// provided that it checks its condition between making the Watch and the first Wait. A
// Watch is for one goroutine.
type Watch struct {
	server   *Server
	Channels []string // read only
	notified chan struct{}
}

// Await calls try until it is done or fails: at once, after each notification on channel,
// and every PollInterval. Scripts send notifications with notify in common.lua.
func (c *Server) Await(ctx context.Context, channel string, try func() (done bool, err error)) error {
	w := c.Watch(channel)
	defer w.Close()
	for {
		if done, err := try(); done || err != nil {
			return err
		}
		if err := w.Wait(ctx, PollInterval); err != nil {
			return err
		}
	}
}

// Watch starts a watch, for callers that need several channels or other intervals than
// [Server.Await] offers. It sends nothing to Redis until the first Wait.
func (c *Server) Watch(channels ...string) *Watch {
	w := &Watch{server: c, Channels: channels, notified: make(chan struct{}, 1)}
	p := &c.notifier
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.channels == nil {
		p.channels, p.changed = map[string]*watchedChannel{}, make(chan struct{}, 1)
	}
	for _, name := range channels {
		if p.channels[name] == nil {
			p.channels[name] = &watchedChannel{watches: map[*Watch]struct{}{}}
		}
		p.channels[name].watches[w], p.channels[name].idle = struct{}{}, false
	}
	return w
}

// Subscribe has the channels subscribed to in the background. Wait calls it.
func (w *Watch) Subscribe() {
	c, p := w.server, &w.server.notifier
	p.start.Do(func() { c.Spawn(c.syncSubscriptions) })
	p.mu.Lock()
	for _, name := range w.Channels {
		if channel := p.channels[name]; !channel.subscribed {
			channel.subscribed, p.wanted = true, append(p.wanted, name)
			Signal(p.changed)
		}
	}
	p.mu.Unlock()
}

// Wait returns nil after a notification or at most d, and an error when ctx ends or the
// DB closes.
func (w *Watch) Wait(ctx context.Context, d time.Duration) error {
	c := w.server
	w.Subscribe()
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-w.notified:
	case <-timer.C:
	case <-ctx.Done():
	case <-c.Lifetime.Done():
		return c.Check(context.Background())
	}
	return c.Check(ctx)
}

// Close ends the watch. Its channels stay subscribed for a while, for the next waiter.
func (w *Watch) Close() {
	p := &w.server.notifier
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, name := range w.Channels {
		if channel := p.channels[name]; channel != nil {
			if delete(channel.watches, w); len(channel.watches) == 0 && !channel.subscribed {
				delete(p.channels, name)
			}
		}
	}
}

// Unsubscribe is Close without the delay, for channels that are never watched again.
func (w *Watch) Unsubscribe() {
	p := &w.server.notifier
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, name := range w.Channels {
		delete(p.channels, name)
	}
	p.unwanted = append(p.unwanted, w.Channels...)
	Signal(p.changed)
}

// Signal sends on a channel of capacity one, unless it is full.
func Signal(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

// syncSubscriptions makes the subscriptions follow the watches. It ignores failures,
// because go-redis remembers the channels and subscribes when it has reconnected.
func (c *Server) syncSubscriptions() {
	p := &c.notifier
	connect := func() *goredis.PubSub {
		conn := c.Client.Subscribe(c.Lifetime)
		c.Spawn(func() { c.readNotifications(conn) })
		return conn
	}
	conn := connect()
	defer func() { _ = conn.Close() }()
	var round <-chan time.Time
	for {
		select {
		case <-c.Lifetime.Done():
			return
		case <-p.changed:
			redial := p.redial.Swap(false)
			if redial {
				_ = conn.Close()
				conn = connect()
			}
			unwanted, wanted := p.takeUnwanted(), p.takeWanted(redial) // in this order, so that none is left subscribed
			if len(wanted) > 0 && conn.Subscribe(c.Lifetime, wanted...) != nil {
				_ = conn.Subscribe(c.Lifetime, wanted...) // a reconnection within the first call left these out
			}
			if len(unwanted) > 0 {
				_ = conn.Unsubscribe(c.Lifetime, unwanted...)
			}
		case <-round:
			idle, more := p.takeIdle()
			if len(idle) > 0 {
				_ = conn.Unsubscribe(c.Lifetime, idle...)
			}
			if round = nil; !more {
				continue
			}
		}
		if round == nil {
			round = time.After(linger)
		}
	}
}

func (p *notifier) takeUnwanted() (unwanted []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	unwanted, p.unwanted = p.unwanted, nil
	return unwanted
}

// takeWanted returns the channels that are not subscribed to yet, or with all set, every
// channel that a new connection needs.
func (p *notifier) takeWanted(all bool) (wanted []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if wanted, p.wanted = p.wanted, nil; !all {
		return wanted
	}
	wanted = wanted[:0]
	for name, channel := range p.channels {
		if channel.subscribed {
			wanted = append(wanted, name)
		}
	}
	return wanted
}

// followPrimary moves the subscriptions to a new connection, after another server has become
// the primary. The old connection may still work, but only the primary is sure to send every
// notification, and only there does a subscription show that an idle member is alive.
func (p *notifier) followPrimary() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.changed != nil {
		p.redial.Store(true)
		Signal(p.changed)
	}
}

// takeIdle removes and returns the channels that have had no watch since its last call.
// more reports whether any channels remain.
func (p *notifier) takeIdle() (idle []string, more bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for name, channel := range p.channels {
		if channel.idle {
			idle = append(idle, name)
			delete(p.channels, name)
		}
		channel.idle = len(channel.watches) == 0
	}
	return idle, len(p.channels) > 0
}

// readNotifications wakes the watches of each channel that gets a message or a
// confirmation, until the DB closes.
func (c *Server) readNotifications(conn *goredis.PubSub) {
	for pause := minBackoff; ; {
		event, err := c.nextEvent(conn)
		if err != nil {
			if errors.Is(err, goredis.ErrClosed) || c.Sleep(c.Lifetime, pause) != nil {
				return
			}
			pause = min(2*pause, MaxBackoff)
			continue
		}
		pause = minBackoff
		switch event := event.(type) {
		case *goredis.Message:
			c.notifier.wake(event.Channel)
		case *goredis.Subscription:
			c.notifier.wake(event.Channel)
		}
	}
}

// nextEvent pings a quiet connection, and has go-redis replace one that stays silent.
func (c *Server) nextEvent(conn *goredis.PubSub) (any, error) {
	event, err := conn.ReceiveTimeout(c.Lifetime, c.ReplyTimeout())
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		return event, err
	}
	ctx, cancel := context.WithTimeout(c.Lifetime, c.ReplyTimeout())
	defer cancel()
	if err := conn.Ping(ctx); err != nil {
		return nil, err
	}
	return conn.Receive(ctx) // unlike ReceiveTimeout, it takes a timeout for a failure
}

func (p *notifier) wake(name string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if channel := p.channels[name]; channel != nil {
		for w := range channel.watches {
			Signal(w.notified)
		}
	}
}
