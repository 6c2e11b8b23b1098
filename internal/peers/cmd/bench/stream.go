package main

import (
	"cmp"
	"runtime"
	"time"
)

const (
	streamChannel = "events"
	mebibyte      = 1 << 20
)

// streamArgs describe a flow of messages to both of its ends. Each burst begins
// with party.ready, and the figures are those of the last one.
type streamArgs struct {
	Sources int // publishers
	Each    int // messages from each publisher in each burst
	Size    int
	Bursts  int

	Source     int  // which publisher this is
	TimeStalls bool // the publisher times every call

	Subscribers int    // in each subscribing process
	Pattern     string // what they subscribe to, if not streamChannel
}

// simpleStream is one burst of small messages from one publisher to one subscriber.
func simpleStream(count int) streamArgs {
	return streamArgs{Sources: 1, Each: count, Size: smallSize, Bursts: 1, Subscribers: 1}
}

// bursts runs work once for each burst. Of the last it reports "start" and "end"
// on the shared clock and "allocations"; "heap" is the process's peak, in MiB.
func (p *party) bursts(n int, work func() error) (figures, error) {
	var f figures
	var before, after runtime.MemStats
	for range n {
		if err := p.ready(); err != nil {
			return nil, err
		}
		runtime.ReadMemStats(&before)
		start := now()
		if err := work(); err != nil {
			return nil, err
		}
		end := now()
		runtime.ReadMemStats(&after)
		f = figures{
			"start": start, "end": end,
			"allocations": float64(after.Mallocs - before.Mallocs),
			"heap":        float64(after.HeapSys) / mebibyte, // all that it has ever mapped
		}
	}
	return f, nil
}

// A sender publishes one source's messages. It reuses a payload only once the client
// has let go of it.
type sender struct {
	client   client
	payloads [][]byte
	slot     int
}

func newSender(c client, source, size int) *sender {
	s := &sender{client: c, payloads: make([][]byte, c.depth(size))}
	for i := range s.payloads {
		s.payloads[i] = newPayload(source, size)
	}
	return s
}

func (s *sender) send(channel string, seq int) error {
	payload := s.payloads[s.slot]
	if s.slot++; s.slot == len(s.payloads) {
		s.slot = 0
	}
	setSeq(payload, seq)
	return s.client.publish(channel, payload)
}

// sendAll sends a whole stream and flushes it.
func (s *sender) sendAll(channel string, count int) error {
	for seq := range count {
		if err := s.send(channel, seq); err != nil {
			return err
		}
	}
	return s.client.flush()
}

var publisher = newRole("publisher", func(p *party, a streamArgs) (figures, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	s := newSender(c, a.Source, a.Size)
	var seq int
	var stall time.Duration
	f, err := p.bursts(a.Bursts, func() error {
		origin := time.Now()
		var last time.Duration
		for range a.Each {
			if err := s.send(streamChannel, seq); err != nil {
				return err
			}
			seq++
			if a.TimeStalls {
				at := time.Since(origin)
				stall, last = max(stall, at-last), at
			}
		}
		return c.flush()
	})
	if err != nil {
		return nil, err
	}
	f["stall"] = stall.Seconds()
	return f, nil
})

var subscriber = newRole("subscriber", func(p *party, a streamArgs) (figures, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	name := cmp.Or(a.Pattern, streamChannel)
	consumers := make([]func() error, a.Subscribers)
	for i := range consumers {
		if consumers[i], err = c.subscribe(name, newVerifier(a.Sources, a.Each, a.Size).take); err != nil {
			return nil, err
		}
	}
	return p.bursts(a.Bursts, func() error { return together(consumers) })
})

// together runs the jobs at once, until all have succeeded or one has failed.
func together(jobs []func() error) error {
	finished := make(chan error, len(jobs))
	for _, job := range jobs {
		go func() { finished <- job() }()
	}
	for range jobs {
		if err := <-finished; err != nil {
			return err
		}
	}
	return nil
}
