package main

import "strconv"

func init() {
	loadRow := func(name, title string, job func(*trial) (figures, error), peers ...string) row {
		return row{
			name: name, title: title, metrics: []metric{messageRate, checkpoints},
			contenders: on(job, append([]string{sysRlite}, peers...)...),
			targets:    []target{lead("rate against NATS", messageRate, sysRlite, []string{sysNATS}, 1.5, 3)},
		}
	}
	addRows(25,
		loadRow("channels", "100,000 channels, subscribed to by name", spread(""), sysRedisPipelined, sysNATS),
		loadRow("channels-pattern", "100,000 channels, under one pattern", spread(streamChannel+".*"), sysRedisPipelined, sysNATS),
		loadRow("gateway", "1,000 subscribers, one replaced every 100 messages", gateway, sysNATS),
		loadRow("goroutines", "64 goroutines publishing through one client", manyGoroutines, sysRedisPipelined, sysNATS),
		loadRow("processes", "32 processes, each publishing to itself", manyProcesses, sysRedisPipelined, sysNATS),
	)
}

func numberedChannel(i int) string { return streamChannel + "." + strconv.Itoa(i) }

func numberedChannels(n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = numberedChannel(i)
	}
	return names
}

type spreadArgs struct {
	Count, Channels int
	Pattern         string // if empty, the subscriber names every channel
}

// spread is one stream whose messages go to channels picked at random, and one
// subscriber that receives them all.
func spread(pattern string) func(*trial) (figures, error) {
	return func(t *trial) (figures, error) {
		a := spreadArgs{Channels: t.scaledClients(100_000), Pattern: pattern}
		a.Count = t.paced(a.Channels, natsQueueLength)
		return t.timeFlow([]*process{spreadPublisher.start(t, a)}, []*process{spreadSubscriber.start(t, a)}, a.Count)
	}
}

var spreadPublisher = newRole("spread-publisher", func(p *party, a spreadArgs) (figures, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	s, channels := newSender(c, 0, smallSize), numberedChannels(a.Channels)
	return p.bursts(1, func() error {
		for seq := range a.Count {
			if err := s.send(channels[scatter(uint32(seq))%uint32(len(channels))], seq); err != nil {
				return err
			}
		}
		return c.flush()
	})
})

var spreadSubscriber = newRole("spread-subscriber", func(p *party, a spreadArgs) (figures, error) {
	c, err := p.connectBroker()
	if err != nil {
		return nil, err
	}
	names := []string{a.Pattern}
	if a.Pattern == "" {
		names = numberedChannels(a.Channels)
	}
	sub, err := c.listen(newVerifier(1, a.Count, smallSize).take, names...)
	if err != nil {
		return nil, err
	}
	return p.bursts(1, sub.consume)
})

const publishingGoroutines = 64

func manyGoroutines(t *trial) (figures, error) {
	a := simpleStream(t.paced(8, maxFlowBytes/smallSize/publishingGoroutines))
	a.Sources = publishingGoroutines
	return t.timeFlow([]*process{concurrentPublisher.start(t, a)}, []*process{subscriber.start(t, a)}, a.Each*a.Sources)
}

// The concurrent publisher has a goroutine for each source.
var concurrentPublisher = newRole("concurrent-publisher", func(p *party, a streamArgs) (figures, error) {
	shared, err := p.connect()
	if err != nil {
		return nil, err
	}
	jobs := make([]func() error, a.Sources)
	for source := range jobs {
		c := shared
		if redis, ok := c.(pipelinedClient); ok { // goroutines cannot share a pipeline
			c = pipelinedClient{redis.redisClient, redis.Pipeline()}
		}
		s := newSender(c, source, a.Size)
		jobs[source] = func() error { return s.sendAll(streamChannel, a.Each) }
	}
	return p.bursts(1, func() error { return together(jobs) })
})

type loopbackArgs struct {
	Channel string
	Count   int
}

func manyProcesses(t *trial) (figures, error) {
	processes := t.scaledClients(32)
	count := t.paced(64, maxFlowBytes/smallSize/processes)
	parties := loopback.startMany(t, processes, func(i int) loopbackArgs { return loopbackArgs{numberedChannel(i), count} })
	return t.timeFlow(parties, nil, count*processes)
}

// A loopback party publishes in one goroutine and receives its own messages in another.
var loopback = newRole("loopback", func(p *party, a loopbackArgs) (figures, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	consume, err := c.subscribe(a.Channel, newVerifier(1, a.Count, smallSize).take)
	if err != nil {
		return nil, err
	}
	s := newSender(c, 0, smallSize)
	produce := func() error { return s.sendAll(a.Channel, a.Count) }
	return p.bursts(1, func() error { return together([]func() error{consume, produce}) })
})
