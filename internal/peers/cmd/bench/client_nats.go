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
	finished := make(chan error, 1)
	sub, err := c.conn.Subscribe(channel, func(msg *nats.Msg) {
		if done, err := h(readHeader(msg.Data)); done || err != nil {
			finished <- err
		}
	})
	if err != nil {
		return nil, err
	}
	if err := sub.SetPendingLimits(-1, -1); err != nil {
		return nil, err
	}
	return func() error {
		select {
		case err := <-finished:
			return err
		case <-c.closed:
			return cmp.Or(c.conn.LastError(), nats.ErrConnectionClosed)
		}
	}, c.flush()
}

func (c natsClient) Close() error {
	c.conn.Close()
	return nil
}
