package main

import (
	"bufio"
	"encoding/binary"
	"os"
)

// gatewayRound is how many messages are sent for each subscriber that is replaced.
const gatewayRound = 100

// A gatewayPlan tells both ends where every message goes, so that none is lost to a
// replacement and each subscriber can verify its own.
//
// Subscriber n listens on channel n. It gets its last message in round n, and is then
// replaced by subscriber n+Subscribers. The gateway reports each new subscriber through
// a FIFO, and the publisher sends nothing to one before that report.
type gatewayPlan struct {
	Subscribers, Rounds int
	Dir                 string // holds the FIFO
}

// channel returns where a round's i-th message goes. The newest tenth of the subscribers
// get nothing yet, which lets the publisher run ahead of the replacements.
func (g gatewayPlan) channel(round, i int) int {
	return round + i*(g.Subscribers*9/10)/gatewayRound
}

func (g gatewayPlan) channels() int { return g.Subscribers + g.Rounds }

func (g gatewayPlan) openReports(p *party) (*os.File, error) {
	fifos := fifoClient{endpoint: endpoint{System: sysFIFO, Address: g.Dir}, files: map[string]*os.File{}}
	p.closeLater(fifos)
	return fifos.file("subscribed")
}

func gateway(t *trial) (figures, error) {
	g := gatewayPlan{Subscribers: t.scaledClients(1000), Dir: t.dir}
	g.Rounds = t.paced(g.Subscribers, maxFlowBytes/smallSize/gatewayRound)
	return t.timeFlow([]*process{gatewayPublisher.start(t, g)}, []*process{gatewaySubscribers.start(t, g)}, g.Rounds*gatewayRound)
}

var gatewayPublisher = newRole("gateway-publisher", func(p *party, g gatewayPlan) (figures, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	file, err := g.openReports(p)
	if err != nil {
		return nil, err
	}
	s, reports := newSender(c, 0, smallSize), bufio.NewReader(file)
	names, sent, reported := numberedChannels(g.channels()), make([]int, g.channels()), make([]bool, g.channels())
	return p.bursts(1, func() error {
		for i := range g.Rounds * gatewayRound {
			n := g.channel(i/gatewayRound, i%gatewayRound)
			for n >= g.Subscribers && !reported[n] {
				subscribed, err := binary.ReadUvarint(reports)
				if err != nil {
					return err
				}
				reported[subscribed] = true
			}
			if err := s.send(names[n], sent[n]); err != nil {
				return err
			}
			sent[n]++
		}
		return c.flush()
	})
})

var gatewaySubscribers = newRole("gateway", func(p *party, g gatewayPlan) (figures, error) {
	c, err := p.connectBroker()
	if err != nil {
		return nil, err
	}
	reports, err := g.openReports(p)
	if err != nil {
		return nil, err
	}
	due := make([]int, g.channels())
	for i := range g.Rounds * gatewayRound {
		due[g.channel(i/gatewayRound, i%gatewayRound)]++
	}
	listen := func(n int) (subscription, error) {
		return c.listen(newVerifier(1, due[n], smallSize).take, numberedChannel(n))
	}
	// serve runs subscriber n and then each of its replacements.
	serve := func(n int, sub subscription) (err error) {
		for due[n] > 0 {
			if err := sub.consume(); err != nil || n >= g.Rounds {
				return err
			}
			if err := sub.cancel(); err != nil {
				return err
			}
			n += g.Subscribers
			if sub, err = listen(n); err != nil {
				return err
			}
			if _, err := reports.Write(binary.AppendUvarint(nil, uint64(n))); err != nil {
				return err
			}
		}
		return nil
	}
	jobs := make([]func() error, g.Subscribers)
	for n := range jobs {
		sub, err := listen(n)
		if err != nil {
			return nil, err
		}
		jobs[n] = func() error { return serve(n, sub) }
	}
	return p.bursts(1, func() error { return together(jobs) })
})
