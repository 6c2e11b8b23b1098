package main

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/peers/servers"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

const (
	sysStreams   = "redis-streams"
	sysJetStream = "jetstream"

	// durableBatch is how many messages every system sends, takes and acknowledges at once.
	durableBatch = 256
	durableName  = "jobs"
)

func init() {
	heap := metric{name: "heap", unit: "MiB"}
	peers := []string{sysStreams, sysJetStream}
	addRows(60, row{
		name: "durable", title: "Durable publish, receive and Ack, in batches of 256",
		metrics: []metric{messageRate},
		contenders: []contender{
			{sysRlite, durableFlow(sysRlite, durableBatch)}, {"rlite-one-by-one", durableFlow(sysRlite, 1)},
			{sysStreams, durableFlow(sysStreams, durableBatch)}, {sysJetStream, durableFlow(sysJetStream, durableBatch)},
		},
		targets: []target{lead("rate against the better peer", messageRate, sysRlite, peers, 2, 10)},
	}, row{
		name: "durable-backlog", title: "Draining a durable backlog of 2,000,000 messages",
		metrics: []metric{heap, messageRate}, maxRounds: 3,
		contenders: []contender{{sysRlite, durableBacklog}},
		targets:    []target{ceiling("the member's heap", heap, sysRlite, 64)},
	})
}

type durableArgs struct{ Count, Batch int }

func (t *trial) useDurable(system string) {
	switch t.endpoint = (endpoint{System: system, Address: filepath.Join(t.dir, "bench.db")}); system {
	case sysStreams:
		t.adopt(servers.StartRedis(servers.RedisConfig{Args: []string{"--appendonly", "yes", "--appendfsync", "everysec"}}))
	case sysJetStream:
		t.adopt(servers.StartNATS(servers.NATSConfig{JetStream: true}))
	}
}

func durableFlow(system string, batch int) func(*trial) (figures, error) {
	return func(t *trial) (figures, error) {
		t.useDurable(system)
		a := durableArgs{Count: t.paced(2*durableBatch, 5_000_000), Batch: batch}
		member := durableMember.start(t, a)
		t.await(member)
		source := durableSource.start(t, a)
		t.release(member, source)
		start := t.collect(source).min("start")
		seconds := t.collect(member).max("end") - start
		t.took(seconds)
		return figures{messageRate.name: float64(a.Count) / seconds}, t.err()
	}
}

func durableBacklog(t *trial) (figures, error) {
	t.useDurable(sysRlite)
	a := durableArgs{Count: t.scaled(2_000_000), Batch: durableBatch}
	member := durableMember.start(t, a)
	t.await(member)
	source := durableSource.start(t, a)
	t.release(source)
	t.collect(source)
	t.release(member)
	f := t.collect(member)[0]
	return figures{"heap": f["heap"], messageRate.name: float64(a.Count) / (f["end"] - f["start"])}, t.err()
}

// A durableClient is one party's connection to a system that acknowledges.
type durableClient interface {
	// send has, by the time that flush returns, a reply for every payload.
	send(ctx context.Context, payloads [][]byte) error
	flush() error
	// join creates the subscription. consume acknowledges each message that h takes,
	// and returns once the system has the last acknowledgement.
	join(ctx context.Context, batch int) (consume func(h handler) error, err error)
	Close() error
}

func (p *party) connectDurable() (c durableClient, err error) {
	switch e := p.endpoint; e.System {
	case sysStreams:
		c = streamsClient{Client: redis.NewClient(&redis.Options{Network: "unix", Addr: e.Address, ReadTimeout: time.Minute, MaxRetries: -1})}
	case sysJetStream:
		c, err = connectJetStream(e.Address)
	default:
		client := new(rliteDurable)
		client.DB, err = e.open()
		c = client
	}
	if err == nil {
		p.closeLater(c)
	}
	return c, err
}

var durableSource = newRole("durable source", func(p *party, a durableArgs) (figures, error) {
	c, err := p.connectDurable()
	if err != nil {
		return nil, err
	}
	payloads := make([][]byte, a.Batch)
	for i := range payloads {
		payloads[i] = newPayload(0, smallSize)
	}
	return p.bursts(1, func() error {
		for sent := 0; sent < a.Count; sent += a.Batch {
			batch := payloads[:min(a.Batch, a.Count-sent)]
			for i, payload := range batch {
				setSeq(payload, sent+i)
			}
			if err := c.send(context.Background(), batch); err != nil {
				return err
			}
		}
		return c.flush()
	})
})

var durableMember = newRole("durable member", func(p *party, a durableArgs) (figures, error) {
	c, err := p.connectDurable()
	if err != nil {
		return nil, err
	}
	consume, err := c.join(context.Background(), a.Batch)
	if err != nil {
		return nil, err
	}
	return p.bursts(1, func() error { return consume(newVerifier(1, a.Count, smallSize).take) })
})

type rliteDurable struct {
	unbuffered
	*rlite.DB
	batch []pubsub.Publication
}

func (c *rliteDurable) send(ctx context.Context, payloads [][]byte) (err error) {
	if len(payloads) == 1 {
		_, err = c.Publish(ctx, durableName, payloads[0])
		return err
	}
	c.batch = c.batch[:0]
	for _, payload := range payloads {
		c.batch = append(c.batch, pubsub.Publication{Channel: durableName, Payload: payload})
	}
	_, err = c.PublishBatch(ctx, c.batch)
	return err
}

func (c *rliteDurable) join(ctx context.Context, batch int) (func(handler) error, error) {
	m, err := c.Durable(durableName).Join(ctx, pubsub.WithChannels(durableName))
	return func(h handler) error {
		for done := false; !done; {
			deliveries, err := m.ReceiveBatch(ctx, batch)
			for i := 0; i < len(deliveries) && err == nil; i++ {
				done, err = h(readHeader(deliveries[i].Payload))
			}
			if err = cmp.Or(err, m.Ack(ctx, deliveries...)); err != nil {
				return err
			}
		}
		return nil
	}, err
}

// streamsClient pipelines XADD, and sends one XACK for each XREADGROUP.
type streamsClient struct {
	unbuffered
	*redis.Client
}

func (c streamsClient) send(ctx context.Context, payloads [][]byte) error {
	pipe := c.Pipeline()
	for _, payload := range payloads {
		pipe.Do(ctx, "XADD", durableName, "*", "p", payload)
	}
	_, err := pipe.Exec(ctx)
	return err
}

func (c streamsClient) join(ctx context.Context, batch int) (func(handler) error, error) {
	read := &redis.XReadGroupArgs{Group: durableName, Consumer: "member", Streams: []string{durableName, ">"}, Count: int64(batch)}
	return func(h handler) error {
		var ids []string
		for done := false; !done; ids = ids[:0] {
			streams, err := c.XReadGroup(ctx, read).Result()
			if err != nil {
				return err
			}
			for _, msg := range streams[0].Messages {
				payload, _ := msg.Values["p"].(string)
				if done, err = h(readHeader(payload)); err != nil {
					return err
				}
				ids = append(ids, msg.ID)
			}
			if err := c.XAck(ctx, durableName, durableName, ids...).Err(); err != nil {
				return err
			}
		}
		return nil
	}, c.XGroupCreateMkStream(ctx, durableName, durableName, "0").Err()
}

// jetStreamClient publishes asynchronously, pulls ahead, and does not wait for the
// replies to acknowledgements.
type jetStreamClient struct {
	js     jetstream.JetStream
	failed chan error
}

func connectJetStream(address string) (durableClient, error) {
	conn, err := nats.Connect("nats://"+address, nats.NoReconnect(), nats.Timeout(time.Minute))
	if err != nil {
		return nil, err
	}
	c := jetStreamClient{failed: make(chan error, 1)}
	c.js, err = jetstream.New(conn, jetstream.WithPublishAsyncErrHandler(func(_ jetstream.JetStream, _ *nats.Msg, err error) {
		select {
		case c.failed <- err:
		default:
		}
	}))
	return c, err
}

func (c jetStreamClient) send(_ context.Context, payloads [][]byte) error {
	for _, payload := range payloads {
		if _, err := c.js.PublishAsync(durableName, payload, jetstream.WithStallWait(time.Minute)); err != nil {
			return err
		}
	}
	return nil
}

func (c jetStreamClient) flush() error {
	select {
	case <-c.js.PublishAsyncComplete():
		return nil
	case err := <-c.failed:
		return err
	}
}

func (c jetStreamClient) join(ctx context.Context, batch int) (func(handler) error, error) {
	stream, err := c.createStream(ctx)
	if err != nil {
		return nil, err
	}
	consumer, err := stream.CreateConsumer(ctx, jetstream.ConsumerConfig{Durable: durableName, AckPolicy: jetstream.AckExplicitPolicy, MaxAckPending: -1})
	return func(h handler) error {
		return pull(consumer, 2*batch, func(msg jetstream.Msg) (bool, error) {
			if done, err := h(readHeader(msg.Data())); done || err != nil {
				return true, errors.Join(err, msg.DoubleAck(ctx))
			}
			return false, msg.Ack()
		})
	}, err
}

func (c jetStreamClient) createStream(ctx context.Context) (jetstream.Stream, error) {
	return c.js.CreateStream(ctx, jetstream.StreamConfig{Name: durableName, Subjects: []string{durableName}, Storage: jetstream.FileStorage})
}

// pull passes a consumer's messages to take until that is done, and asks for so many ahead.
func pull(consumer jetstream.Consumer, ahead int, take func(jetstream.Msg) (done bool, err error)) error {
	messages, err := consumer.Messages(jetstream.PullMaxMessages(ahead))
	if err != nil {
		return err
	}
	defer messages.Stop()
	for {
		msg, err := messages.Next()
		if err != nil {
			return err
		}
		if done, err := take(msg); done || err != nil {
			return err
		}
	}
}

func (c jetStreamClient) Close() error {
	c.js.Conn().Close()
	return nil
}
