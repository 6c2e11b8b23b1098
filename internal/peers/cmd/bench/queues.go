package main

import (
	"bytes"
	"fmt"
	"math"
)

var (
	putTime    = metric{name: "Put", unit: "ns/call"}
	getTime    = metric{name: "Get", unit: "ns/call"}
	pipeRate   = metric{name: "items", unit: "items/s", moreIsBetter: true}
	addTime    = metric{name: "Update, new item", unit: "ns/call"}
	raiseTime  = metric{name: "Update, known item", unit: "ns/call"}
	nextTime   = metric{name: "Next", unit: "ns/call"}
	takersHeap = metric{name: "consumer's heap", unit: "MiB"}
)

func init() {
	const long, short = "rlite-1m", "rlite-100k"
	beside := func(name, title string, job func(*trial, int) (figures, error), metrics ...metric) row {
		r := row{name: name, title: title, metrics: metrics, contenders: on(func(t *trial) (figures, error) {
			f, err := job(t, t.paced(100, 1_000_000))
			t.took(f["seconds"])
			return f, err
		}, sysRlite, sysRedis)}
		for _, m := range metrics {
			r.targets = append(r.targets, lead(m.name+" against Redis", m, sysRlite, []string{sysRedis}, 5, 20))
		}
		return r
	}
	growth := func(name, title string, job func(*trial, int) (figures, error), metrics ...metric) row {
		sized := func(name string, items int) contender {
			return variant(name, sysRlite, func(t *trial) (figures, error) { return job(t, t.scaled(items)) })
		}
		r := row{name: name, title: title, maxRounds: 3, contenders: []contender{sized(long, 1_000_000), sized(short, 100_000)}}
		for _, m := range metrics {
			r.targets = append(r.targets, within(m.name+" at ten times the items", m, long, []string{short}, 2, 0))
		}
		r.metrics = append(metrics, takersHeap)
		return r
	}
	addRows(70,
		beside("queue", "Queue: Put and Get, or LPUSH and BRPOP", fillAndDrainQueue, putTime, getTime),
		beside("queue-pipe", "A producer and a consumer at the same time", queuePipe, pipeRate),
		growth("queue-growth", "Fill a long queue, then drain it", fillAndDrainQueue, putTime, getTime),
		beside("priority", "Priorities: Update, Next, or ZINCRBY, ZPOPMAX", rankAndDrain(math.MaxUint32>>1), addTime, raiseTime, nextTime),
		growth("priority-growth", "Fill a long priority queue at random, then drain it", rankAndDrain(math.MaxUint32>>1), addTime, raiseTime, nextTime),
		growth("priority-ties", "The same with only seven distinct priorities", rankAndDrain(3), addTime, raiseTime, nextTime),
	)
}

// inTurn lets each party work once the one before it has finished, and returns the
// time of a call in each.
func inTurn(t *trial, calls int, metrics []metric, parties ...*process) (figures, error) {
	t.await(parties...)
	f := figures{}
	for i, p := range parties {
		t.release(p)
		got := t.collect(p)[0]
		seconds := got["end"] - got["start"]
		f[metrics[i].name], f[takersHeap.name] = seconds*1e9/float64(calls), got["heap"]
		f["seconds"] += seconds
	}
	return f, t.err()
}

func fillAndDrainQueue(t *trial, items int) (figures, error) {
	return inTurn(t, items, []metric{putTime, getTime}, itemPutter.start(t, items), itemGetter.start(t, items))
}

func queuePipe(t *trial, items int) (figures, error) {
	getter, putter := itemGetter.start(t, items), itemPutter.start(t, items)
	t.release(getter, putter)
	both := t.collect(putter, getter)
	seconds := both.max("end") - both.min("start")
	return figures{pipeRate.name: float64(items) / seconds, "seconds": seconds}, t.err()
}

// queueRole makes a role that times work on a queueClient.
func queueRole[A any](name string, work func(queueClient, A) error) role[A] {
	return newRole(name, func(p *party, args A) (figures, error) {
		c, err := p.connectQueues()
		if err != nil {
			return nil, err
		}
		return p.bursts(1, func() error { return work(c, args) })
	})
}

var itemPutter = queueRole("item putter", func(c queueClient, items int) (err error) {
	item := newPayload(0, smallSize)
	for i := 0; i < items && err == nil; i++ {
		setSeq(item, i)
		err = c.put(item)
	}
	return err
})

var itemGetter = queueRole("item getter", func(c queueClient, items int) error {
	want := newPayload(0, smallSize)
	for i := range items {
		item, err := c.get()
		if err != nil {
			return err
		}
		if setSeq(want, i); !bytes.Equal(item, want) {
			return fmt.Errorf("got %q, want item %d", item, i)
		}
	}
	return nil
})

// A ranking is a pass over the items of a priority queue.
type ranking struct {
	Items int
	Mask  uint32 // of the amounts
	Pass  uint32
}

// scatter is a permutation of the 32-bit numbers that looks random.
func scatter(n uint32) uint32 {
	n = (n ^ n>>16) * 0x7feb352d
	n = (n ^ n>>15) * 0x846ca68b
	return n ^ n>>16
}

func (r ranking) amount(id, pass uint32) uint32 { return scatter(id+pass) & r.Mask }

// rankAndDrain has one process add the items, a second raise each, and a third take
// them all. So the last two pay for reading the queue in.
func rankAndDrain(mask uint32) func(*trial, int) (figures, error) {
	return func(t *trial, items int) (figures, error) {
		return inTurn(t, items, []metric{addTime, raiseTime, nextTime},
			ranker.start(t, ranking{items, mask, 1}), ranker.start(t, ranking{items, mask, 2}), rankTaker.start(t, ranking{Items: items, Mask: mask}))
	}
}

var ranker = queueRole("ranker", func(c queueClient, r ranking) (err error) {
	for i := 0; i < r.Items && err == nil; i++ {
		id := scatter(uint32(i))
		err = c.update(id, r.amount(id, r.Pass))
	}
	return err
})

var rankTaker = queueRole("rank taker", func(c queueClient, r ranking) error {
	previous, balance := uint32(math.MaxUint32), uint32(0)
	for i := range r.Items {
		item, err := c.next()
		if err != nil {
			return err
		}
		if item.Priority > previous || item.Priority != r.amount(item.ID, 1)+r.amount(item.ID, 2) {
			return fmt.Errorf("got %+v after the priority %d", item, previous)
		}
		previous, balance = item.Priority, balance+item.ID-scatter(uint32(i))
	}
	if balance != 0 {
		return fmt.Errorf("the %d ids taken are not those that were added", r.Items)
	}
	return nil
})
