package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/pubsub"
)

// logPage is how many entries the peers' readers ask for at once.
const logPage = 1024

func init() {
	heap := metric{name: "heap", unit: "MiB"}
	peers := []string{sysStreams, sysJetStream}
	addRows(65, row{
		name: "log-append", title: "Appending to a log, in batches of 256",
		metrics: []metric{messageRate},
		contenders: []contender{
			{sysRlite, logAppend(sysRlite, durableBatch, 0)}, {"rlite-one-by-one", logAppend(sysRlite, 1, 0)},
			{"rlite-4-followers", logAppend(sysRlite, durableBatch, 4)},
			{sysStreams, logAppend(sysStreams, durableBatch, 0)}, {sysJetStream, logAppend(sysJetStream, durableBatch, 0)},
		},
		targets: []target{lead("rate against the better peer", messageRate, sysRlite, peers, 3, 0)},
	}, row{
		name: "log-replay", title: "Replaying a log of 500,000 entries",
		metrics: []metric{messageRate}, maxRounds: 3,
		contenders: []contender{
			{sysRlite, logReplay(sysRlite, 500_000)},
			{sysStreams, logReplay(sysStreams, 500_000)}, {sysJetStream, logReplay(sysJetStream, 500_000)},
		},
		targets: []target{lead("rate against the better peer", messageRate, sysRlite, peers, 5, 0)},
	}, row{
		name: "log-large", title: "Replaying a log of 10,000,000 entries",
		metrics: []metric{heap, messageRate}, maxRounds: 1,
		contenders: []contender{{sysRlite, logReplay(sysRlite, 10_000_000)}},
		targets:    []target{ceiling("the reader's heap", heap, sysRlite, 32)},
	})
}

type logArgs struct {
	Count  int
	Follow bool
}

// logAppend times the source alone. The reader that has created the log verifies it afterwards.
func logAppend(system string, batch, followers int) func(*trial) (figures, error) {
	return func(t *trial) (figures, error) {
		t.useDurable(system)
		count := t.paced(2*durableBatch, 5_000_000)
		reader := logReader.start(t, logArgs{Count: count})
		t.await(reader)
		following := logReader.startMany(t, followers, func(int) logArgs { return logArgs{Count: count, Follow: true} })
		source := durableSource.start(t, durableArgs{Count: count, Batch: batch})
		t.release(append(following, source)...)
		f := t.collect(source)[0]
		t.collect(following...)
		t.release(reader)
		t.collect(reader)
		t.took(f["end"] - f["start"])
		return figures{messageRate.name: float64(count) / (f["end"] - f["start"])}, t.err()
	}
}

func logReplay(system string, entries int) func(*trial) (figures, error) {
	return func(t *trial) (figures, error) {
		t.useDurable(system)
		count := t.scaled(entries)
		reader := logReader.start(t, logArgs{Count: count})
		t.await(reader)
		source := durableSource.start(t, durableArgs{Count: count, Batch: durableBatch})
		t.release(source)
		t.collect(source)
		t.release(reader)
		f := t.collect(reader)[0]
		return figures{"heap": f["heap"], messageRate.name: float64(count) / (f["end"] - f["start"])}, t.err()
	}
}

// A logClient is a durableClient that can also keep what is sent, and read it without
// acknowledging.
type logClient interface {
	// openLog creates the log if need be. read gives h its entries from the first on. Only rlite's
	// can follow.
	openLog(ctx context.Context, follow bool) (read func(h handler) error, err error)
}

var logReader = newRole("log reader", func(p *party, a logArgs) (figures, error) {
	c, err := p.connectDurable()
	if err != nil {
		return nil, err
	}
	read, err := c.(logClient).openLog(context.Background(), a.Follow)
	if err != nil {
		return nil, err
	}
	return p.bursts(1, func() error { return read(newVerifier(1, a.Count, smallSize).take) })
})

var errLogEnded = errors.New("the log ended too soon")

func (c *rliteDurable) openLog(ctx context.Context, follow bool) (func(handler) error, error) {
	log := c.Log(durableName)
	if err := log.Create(ctx, pubsub.LogConfig{Channels: []string{durableName}}); err != nil && !errors.Is(err, pubsub.ErrExists) {
		return nil, err
	}
	entries := log.Entries
	if follow {
		entries = log.Follow
	}
	return func(h handler) error {
		for e, err := range entries(ctx, pubsub.FromStart) {
			if err != nil {
				return err
			}
			if done, err := h(readHeader(e.Payload)); done || err != nil {
				return err
			}
		}
		return errLogEnded
	}, nil
}

// openLog pages through the stream with XRANGE, and asks for each page while it goes through the
// one before.
func (c streamsClient) openLog(ctx context.Context, _ bool) (func(handler) error, error) { //nolint:unparam // it implements logClient
	return func(h handler) error {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		pages := make(chan *redis.XMessageSliceCmd)
		go func() {
			defer close(pages)
			for from := "-"; ctx.Err() == nil; {
				page := c.XRangeN(ctx, durableName, from, "+", logPage)
				select {
				case pages <- page:
				case <-ctx.Done():
				}
				messages := page.Val()
				if len(messages) < logPage {
					return
				}
				from = "(" + messages[logPage-1].ID
			}
		}()
		for page := range pages {
			if err := page.Err(); err != nil {
				return err
			}
			for _, msg := range page.Val() {
				payload, _ := msg.Values["p"].(string)
				if done, err := h(readHeader(payload)); done || err != nil {
					return err
				}
			}
		}
		return errLogEnded
	}, nil
}

// openLog reads through an ordered consumer, which pulls ahead and acknowledges nothing.
func (c jetStreamClient) openLog(ctx context.Context, _ bool) (func(handler) error, error) {
	stream, err := c.createStream(ctx)
	return func(h handler) error {
		consumer, err := stream.OrderedConsumer(ctx, jetstream.OrderedConsumerConfig{})
		if err != nil {
			return fmt.Errorf("create an ordered consumer: %w", err)
		}
		return pull(consumer, 2*logPage, func(msg jetstream.Msg) (bool, error) { return h(readHeader(msg.Data())) })
	}, err
}
