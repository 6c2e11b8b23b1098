package main

import (
	"cmp"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
)

// natsClient publishes through the library's write buffer, without waiting for
// the server, and receives in callbacks. All its subscriptions share a connection.
type natsClient struct {
	conn   *nats.Conn
	closed chan struct{}
}

func connectNATS(e endpoint) (client, error) {
	closed := make(chan struct{})
	onClose := sync.OnceFunc(func() { close(closed) })
	conn, err := nats.Connect("nats://"+e.Address, nats.NoReconnect(), nats.Timeout(time.Minute),
		nats.ClosedHandler(func(*nats.Conn) { onClose() }))
	return natsClient{conn, closed}, err
}

func (c natsClient) publish(channel string, payload []byte) error {
	return c.conn.Publish(channel, payload)
}

func (natsClient) depth(int) int { return 1 }

func (c natsClient) flush() error { return c.conn.FlushTimeout(time.Minute) }

func (c natsClient) subscribe(channel string, h handler) (func() error, error) {
	sub, err := c.listen(h, channel)
	return sub.consume, err
}

func (c natsClient) listen(h handler, names ...string) (subscription, error) {
	if len(names) > 1 {
		return c.listenToMany(h, names)
	}
	finished := make(chan error, 1)
	sub, err := c.conn.Subscribe(names[0], func(msg *nats.Msg) {
		if done, err := h(readHeader(msg.Data)); done || err != nil {
			finished <- err
		}
	})
	if err != nil {
		return subscription{}, err
	}
	if err := sub.SetPendingLimits(-1, -1); err != nil {
		return subscription{}, err
	}
	return subscription{cancel: sub.Unsubscribe, consume: func() error {
		select {
		case err := <-finished:
			return err
		case <-c.closed:
			return cmp.Or(c.conn.LastError(), nats.ErrConnectionClosed)
		}
	}}, c.flush()
}

// natsQueueLength is the most messages that a trial may send to listenToMany, since
// the library drops those that do not fit in its queue.
const natsQueueLength = 4 << 20

// listenToMany has all the subscriptions feed one Go channel. Callbacks would cost a
// goroutine for each subscription, and lose the order between them.
func (c natsClient) listenToMany(h handler, names []string) (subscription, error) {
	queue, subs := make(chan *nats.Msg, natsQueueLength), make([]*nats.Subscription, len(names))
	for i, name := range names {
		var err error
		if subs[i], err = c.conn.ChanSubscribe(name, queue); err != nil {
			return subscription{}, err
		}
	}
	go func() {
		<-c.closed
		queue <- nil
	}()
	consume := func() error {
		for msg := <-queue; msg != nil; msg = <-queue {
			if done, err := h(readHeader(msg.Data)); done || err != nil {
				return err
			}
		}
		return cmp.Or(c.conn.LastError(), nats.ErrConnectionClosed)
	}
	cancel := func() (err error) {
		for _, sub := range subs {
			err = cmp.Or(err, sub.Unsubscribe())
		}
		return err
	}
	return subscription{consume, cancel}, c.flush()
}

func (c natsClient) Close() error {
	c.conn.Close()
	return nil
}
