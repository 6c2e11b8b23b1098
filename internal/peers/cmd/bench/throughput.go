package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rlitego/rlite-go/pubsub"
)

var (
	messageRate  = metric{name: "rate", unit: "messages/s", moreIsBetter: true}
	deliveryRate = metric{name: "rate", unit: "deliveries/s", moreIsBetter: true}
)

func init() {
	redises, nats := []string{sysRedis, sysRedisPipelined}, []string{sysNATS}
	peers := slices.Concat(redises, nats)
	rateRow := func(name, title string, m metric, f flow, targets ...target) row {
		return row{
			name: name, title: title, metrics: []metric{m, checkpoints}, targets: targets,
			contenders: on(f.run, append([]string{sysRlite}, peers...)...),
		}
	}
	against := func(whom string, rivals []string, must, aim float64) target {
		return lead("rate against "+whom, messageRate, sysRlite, rivals, must, aim)
	}
	withNative := func(r row, processes int, aim float64) row {
		r.contenders = append(r.contenders, on(nativeFlow(processes), sysZeroMQ, sysRing)...)
		r.targets = append(r.targets, against("ZeroMQ", []string{sysZeroMQ}, 2, aim))
		return r
	}
	addRows(20,
		withNative(rateRow("one-to-one", "One publisher to one subscriber", messageRate, flow{},
			against("NATS", nats, 1.5, 5), against("pipelined Redis", []string{sysRedisPipelined}, 4, 0)), 1, 4),
		withNative(rateRow("fan-out", "One publisher to 16 subscriber processes", deliveryRate, flow{processes: 16},
			against("NATS", nats, 2, 8)), 16, 5),
		rateRow("fan-in", "Four publishers to one subscriber", messageRate, flow{publishers: 4},
			against("NATS", nats, 1, 3)),
		rateRow("size-4k", "4 KiB messages", messageRate, flow{size: 4 << 10},
			against("the best peer", peers, 1, 3)),
		rateRow("size-1m", "1 MiB messages", messageRate, flow{size: mebibyte},
			against("the best peer", peers, 1, 3)),
		rateRow("crowd", "1,000 subscribers in one process", deliveryRate, flow{subscribers: 1000},
			against("the better Redis", redises, 1, 5)),
		receiveRow("receive", "Ways to receive, one to one", messageRate, flow{}),
		receiveRow("receive-fan-out", "Ways to receive, one to 16 processes", deliveryRate, flow{processes: 16}),
		row{
			name: "patterns", title: "10,000 patterns that do not match",
			metrics: []metric{messageRate, checkpoints},
			contenders: []contender{
				variant(sysRlite, sysRlite, amongPatterns),
				variant("rlite-no-patterns", sysRlite, flow{}.run),
			},
			targets: []target{against("that with none", []string{"rlite-no-patterns"}, 0.7, 0.95)},
		},
	)
}

// maxFlowBytes bounds what a trial sends, since all of it may pile up in a buffer.
const maxFlowBytes = 2 << 30

// A flow is publishers sending as fast as they can. Its rate counts deliveries
// from the first publish to the last receipt. Zero fields mean one, or smallSize.
type flow struct {
	publishers  int
	processes   int // that subscribe
	subscribers int // in each of them
	size        int
	receiveLoop string // rlite's, if not one Receive a message: a key of receiveLoops
}

func (f flow) run(t *trial) (figures, error) {
	t.endpoint.ReceiveLoop = f.receiveLoop
	processes := t.scaledClients(cmp.Or(f.processes, 1))
	a := streamArgs{
		Sources: cmp.Or(f.publishers, 1), Size: cmp.Or(f.size, smallSize),
		Bursts: 1, Subscribers: t.scaledClients(cmp.Or(f.subscribers, 1)),
	}
	fan := a.Sources * processes * a.Subscribers
	a.Each = t.paced(max(8, 16<<10/a.Size/fan), maxFlowBytes/a.Size/a.Sources)
	subs := subscriber.startMany(t, processes, func(int) streamArgs { return a })
	pubs := publisher.startMany(t, a.Sources, func(i int) streamArgs {
		a.Source = i
		return a
	})
	return t.timeFlow(pubs, subs, a.Each*fan)
}

// timeFlow releases the parties, subscribers first, and returns the rate of deliveries
// from the first publish to the last receipt. With no subs, the pubs also receive.
func (t *trial) timeFlow(pubs, subs []*process, deliveries int) (figures, error) {
	all := slices.Concat(subs, pubs)
	t.await(all...)
	withCheckpoints := t.countCheckpoints()
	t.release(all...)
	receivers := t.collect(pubs...)
	start := receivers.min("start")
	if len(subs) > 0 {
		receivers = t.collect(subs...)
	}
	seconds := receivers.max("end") - start
	t.took(seconds)
	return withCheckpoints(figures{messageRate.name: float64(deliveries) / seconds}), t.err()
}

func amongPatterns(t *trial) (figures, error) {
	holder := bystander.start(t, t.scaledClients(10_000))
	t.await(holder)
	f, err := flow{}.run(t)
	t.release(holder)
	t.collect(holder)
	return f, err
}

// The bystander holds patterns, a quarter of which have no literal prefix. Once
// released, it verifies that they are still in force and have matched nothing.
var bystander = newRole("bystander", func(p *party, count int) (figures, error) {
	db, err := p.endpoint.open()
	if err != nil {
		return nil, err
	}
	p.closeLater(db)
	shapes := []string{"user.%d.*", "*.job%d", streamChannel + ".%d.?", "room[0-9].%d"}
	patterns := make([]string, count)
	for i := range patterns {
		patterns[i] = fmt.Sprintf(shapes[i%len(shapes)], i)
	}
	ctx := context.Background()
	sub, err := db.PSubscribe(ctx, patterns...)
	if err != nil {
		return nil, err
	}
	if err := p.ready(); err != nil {
		return nil, err
	}
	if msg, err := sub.Poll(); !errors.Is(err, pubsub.ErrNoMessage) {
		return nil, cmp.Or(err, fmt.Errorf("pattern %q matched channel %q", msg.Pattern, msg.Channel))
	}
	if n, err := db.NumPat(ctx); err != nil || n != count {
		return nil, cmp.Or(err, fmt.Errorf("%d patterns are in force, want %d", n, count))
	}
	return nil, nil
})

// receiveRow compares Receive with ReceiveInto, and with ReceiveBatch of up to 256.
func receiveRow(name, title string, rate metric, plain flow) row {
	into, batch := plain, plain
	into.receiveLoop, batch.receiveLoop = "into", "batch"
	return row{name: name, title: title, metrics: []metric{rate}, contenders: []contender{
		variant(sysRlite, sysRlite, plain.run),
		variant("rlite-into", sysRlite, into.run),
		variant("rlite-batch", sysRlite, batch.run),
	}}
}
