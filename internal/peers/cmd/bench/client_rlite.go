package main

import (
	"context"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// rliteClient makes one Publish and, by default, one Receive a message.
type rliteClient struct {
	unbuffered
	*rlite.DB
	receiveLoop string
}

// open opens the endpoint's database with its options.
func (e endpoint) open() (*rlite.DB, error) {
	var options []rlite.Option
	if e.InboxLimit > 0 {
		options = append(options, rlite.WithInboxLimit(e.InboxLimit))
	}
	if e.SyncAlways {
		options = append(options, rlite.WithSync(rlite.SyncAlways))
	}
	return rlite.Open(e.Address, options...)
}

func connectRlite(e endpoint) (client, error) {
	db, err := e.open()
	return rliteClient{DB: db, receiveLoop: e.ReceiveLoop}, err
}

func (c rliteClient) publish(channel string, payload []byte) error {
	_, err := c.Publish(context.Background(), channel, payload)
	return err
}

func (c rliteClient) subscribe(channel string, h handler) (func() error, error) {
	sub, err := c.listen(h, channel)
	return sub.consume, err
}

func (c rliteClient) listen(h handler, names ...string) (subscription, error) {
	ctx := context.Background()
	subscribe := c.Subscribe
	if isPattern(names[0]) {
		subscribe = c.PSubscribe
	}
	sub, err := subscribe(ctx, names...)
	if err != nil {
		return subscription{}, err
	}
	return subscription{func() error { return receiveLoops[c.receiveLoop](ctx, sub, h) }, sub.Close}, nil
}

// receiveLoops are the ways to feed messages to a handler until it is done or fails.
// A flow chooses one by name.
var receiveLoops = map[string]func(context.Context, *pubsub.Subscriber, handler) error{
	"":      receiveEach,
	"into":  receiveInto,
	"batch": receiveBatches,
}

func receiveEach(ctx context.Context, sub *pubsub.Subscriber, h handler) error {
	for {
		msg, err := sub.Receive(ctx)
		if err != nil {
			return err
		}
		if done, err := h(readHeader(msg.Payload)); done || err != nil {
			return err
		}
	}
}

func receiveInto(ctx context.Context, sub *pubsub.Subscriber, h handler) error {
	for msg := new(pubsub.Message); ; {
		if err := sub.ReceiveInto(ctx, msg); err != nil {
			return err
		}
		if done, err := h(readHeader(msg.Payload)); done || err != nil {
			return err
		}
	}
}

func receiveBatches(ctx context.Context, sub *pubsub.Subscriber, h handler) error {
	for {
		batch, err := sub.ReceiveBatch(ctx, 256)
		if err != nil {
			return err
		}
		for i := range batch {
			if done, err := h(readHeader(batch[i].Payload)); done || err != nil {
				return err
			}
		}
	}
}

// checkpoints counts those that wrote to bbolt. One that finds every message
// read only restarts the journal, and leaves no trace in Info.
var checkpoints = metric{name: "checkpoints to disk"}

// countCheckpoints returns a function that adds to a trial's figures how many
// checkpoints have happened since. Call both while the parties are connected
// and at rest. It does nothing for other systems.
func (t *trial) countCheckpoints() func(figures) figures {
	if t.endpoint.System != sysRlite {
		return func(f figures) figures { return f }
	}
	before := t.generation()
	return func(f figures) figures {
		f[checkpoints.name] = float64(t.generation() - before)
		return f
	}
}

func (t *trial) generation() uint64 {
	if t.err() != nil {
		return 0
	}
	db, err := t.endpoint.open()
	if err != nil {
		t.fail(err)
		return 0
	}
	info, err := db.Info(t.ctx)
	t.check(err)
	t.check(db.Close())
	return info.Generation
}
