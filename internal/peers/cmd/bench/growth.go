package main

import (
	"os"
	"runtime"
	"slices"
	"strconv"
)

var (
	fillTime       = metric{name: "fill", unit: "ns/message"}
	drainTime      = metric{name: "drain", unit: "ns/message"}
	publisherHeap  = metric{name: "publisher's heap", unit: "MiB"}
	subscriberHeap = metric{name: "subscriber's heap", unit: "MiB"}
	longestStall   = metric{name: "longest publish", unit: "ms"}

	earlyPeak  = metric{name: "first half", unit: "MiB"}
	latePeak   = metric{name: "second half", unit: "MiB"}
	peakGrowth = metric{name: "growth", unit: "times"}

	publishAllocs = metric{name: "Publish", unit: "allocations"}
	receiveAllocs = metric{name: "Receive", unit: "allocations"}
)

func init() {
	const long, short = "rlite-2m", "rlite-200k"
	addRows(40, row{
		name: "backlog", title: "Fill an unread inbox, then drain it", maxRounds: 3,
		metrics: []metric{fillTime, drainTime, publisherHeap, subscriberHeap, longestStall, checkpoints},
		contenders: []contender{
			variant(long, sysRlite, backlog(2_000_000)),
			variant(short, sysRlite, backlog(200_000)),
		},
		targets: []target{
			within("time to fill, a message, at ten times the backlog", fillTime, long, []string{short}, 1.5, 0),
			within("time to drain, a message, at ten times the backlog", drainTime, long, []string{short}, 1.5, 0),
			ceiling("publisher's peak heap", publisherHeap, long, 64),
			ceiling("subscriber's peak heap", subscriberHeap, long, 64),
			ceiling("longest publish of 2,000,000", longestStall, long, 100),
			ceiling("longest publish of 200,000", longestStall, short, 100),
		},
	}, row{
		name: "file-size", title: "Largest file in 12 fills and drains of 200,000", maxRounds: 1,
		metrics:    []metric{latePeak, earlyPeak, peakGrowth, checkpoints},
		contenders: on(refill, sysRlite),
		targets:    []target{ceiling("the last six against the first six", peakGrowth, sysRlite, 1.1)},
	}, row{
		name: "channel-names", title: "Publisher's live heap over a million channel names", maxRounds: 1,
		metrics:    []metric{latePeak, earlyPeak, peakGrowth, publisherHeap},
		contenders: on(manyNames, sysRlite),
		targets: []target{
			ceiling("the second half against the first", peakGrowth, sysRlite, 1.25),
			ceiling("publisher's peak heap", publisherHeap, sysRlite, 64),
		},
	}, row{
		name: "allocations", title: "Allocations a call, checkpoints included", maxRounds: 3,
		metrics:    []metric{publishAllocs, receiveAllocs, checkpoints},
		contenders: on(allocations, sysRlite),
		// The count is the whole process's, so a hundredth is left for checkpoints.
		targets: []target{
			ceiling("Publish", publishAllocs, sysRlite, 0.01),
			ceiling("Receive", receiveAllocs, sysRlite, 1.01),
		},
	})
}

func backlog(messages int) func(*trial) (figures, error) {
	return func(t *trial) (figures, error) {
		t.endpoint.InboxLimit = noLimit
		a := simpleStream(t.scaled(messages))
		a.TimeStalls = true
		sub, pub := subscriber.start(t, a), publisher.start(t, a)
		t.await(sub, pub)
		withCheckpoints := t.countCheckpoints()
		t.release(pub)
		fill := t.collect(pub)[0]
		t.release(sub)
		drain := t.collect(sub)[0]
		perMessage := func(f figures) float64 { return (f["end"] - f["start"]) * 1e9 / float64(a.Each) }
		return withCheckpoints(figures{
			fillTime.name: perMessage(fill), drainTime.name: perMessage(drain),
			publisherHeap.name: fill["heap"], subscriberHeap.name: drain["heap"],
			longestStall.name: fill["stall"] * 1e3,
		}), t.err()
	}
}

// halves compares the peaks of the two halves of a series of sizes in bytes.
// What grows in step with the work nearly doubles.
func halves(sizes []float64) figures {
	early, late := slices.Max(sizes[:len(sizes)/2]), slices.Max(sizes[len(sizes)/2:])
	return figures{earlyPeak.name: early / mebibyte, latePeak.name: late / mebibyte, peakGrowth.name: late / early}
}

func refill(t *trial) (figures, error) {
	t.endpoint.InboxLimit = noLimit
	a := simpleStream(t.scaled(200_000))
	a.Bursts = 12
	sub, pub := subscriber.start(t, a), publisher.start(t, a)
	t.await(sub, pub)
	withCheckpoints := t.countCheckpoints()
	sizes := make([]float64, a.Bursts)
	for i := range sizes {
		for _, p := range []*process{pub, sub} {
			if t.release(p); i < a.Bursts-1 {
				t.await(p)
			} else {
				t.collect(p)
			}
		}
		info, err := os.Stat(t.endpoint.Address)
		if !t.check(err) {
			return nil, t.err()
		}
		sizes[i] = float64(info.Size())
	}
	return withCheckpoints(halves(sizes)), t.err()
}

func manyNames(t *trial) (figures, error) {
	a := simpleStream(t.scaled(1_000_000))
	a.Pattern = streamChannel + ".*"
	sub, pub := subscriber.start(t, a), namer.start(t, a.Each)
	t.release(sub, pub)
	return t.collect(pub, sub)[0], t.err()
}

// The namer publishes each message on a new channel. It measures its live heap often, so
// as to catch a cache that is emptied when full near its peak.
var namer = newRole("namer", func(p *party, count int) (figures, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	const samples = 100
	payload := newPayload(0, smallSize)
	var live []float64
	run, err := p.bursts(1, func() error {
		for i := range count {
			setSeq(payload, i)
			if err := c.publish(streamChannel+"."+strconv.Itoa(i), payload); err != nil {
				return err
			}
			if (i+1)%max(count/samples, 1) == 0 {
				var stats runtime.MemStats
				runtime.GC()
				runtime.ReadMemStats(&stats)
				live = append(live, float64(stats.HeapAlloc))
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	f := halves(live)
	f[publisherHeap.name] = run["heap"]
	return f, nil
})

// allocations counts in a second burst, once the first has warmed everything.
func allocations(t *trial) (figures, error) {
	a := simpleStream(t.scaled(500_000))
	a.Bursts = 2
	sub, pub := subscriber.start(t, a), publisher.start(t, a)
	t.release(sub, pub)
	t.await(sub, pub)
	withCheckpoints := t.countCheckpoints()
	t.release(sub, pub)
	counts := t.collect(pub, sub).values("allocations")
	return withCheckpoints(figures{
		publishAllocs.name: counts[0] / float64(a.Each),
		receiveAllocs.name: counts[1] / float64(a.Each),
	}), t.err()
}
