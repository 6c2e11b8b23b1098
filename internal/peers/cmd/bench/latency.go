package main

import (
	"slices"
	"time"
)

var (
	medianTime = metric{name: "median", unit: "µs"}
	p99Time    = metric{name: "p99", unit: "µs"}
	p999Time   = metric{name: "p99.9", unit: "µs"}

	earlyTime = metric{name: "first", unit: "µs"}
	laterTime = metric{name: "later", unit: "µs"}
)

func init() {
	systems := []string{sysRlite, sysRedis, sysNATS, sysFIFO, sysFIFOBlocking}
	addRows(10, row{
		name: "round-trip", title: "Round trip, busy",
		metrics:    []metric{medianTime, p99Time, p999Time, checkpoints},
		contenders: on(roundTrips(0), systems...),
		targets: []target{
			lead("speed against the better of Redis and NATS", medianTime, sysRlite, []string{sysRedis, sysNATS}, 5, 50),
		},
	}, row{
		name: "round-trip-idle", title: "Round trip after 2 ms idle",
		metrics:    []metric{medianTime, p99Time},
		contenders: on(roundTrips(2*time.Millisecond), systems...),
		targets: []target{
			within("time against the faster bare FIFO", medianTime, sysRlite, []string{sysFIFO, sysFIFOBlocking}, 1.5, 1.1),
		},
	}, row{
		name: "warm-up", title: "The first 3,000 round trips of new processes",
		metrics:    []metric{earlyTime, laterTime},
		contenders: on(warmUp, sysRlite),
		targets: []target{{
			label: "median time against the later one", unit: "×", atMost: true, must: 2,
			value: func(r result) float64 { return r.median(sysRlite, earlyTime) / r.median(sysRlite, laterTime) },
		}},
	})
}

// warmTrips are made, but not timed, at the start of each trial.
const warmTrips = 10

type tripArgs struct {
	Count int           // including warmTrips
	Pause time.Duration // before each
	Early int           // if not zero, compare this many first trips with the last half
}

func roundTrips(pause time.Duration) func(*trial) (figures, error) {
	return func(t *trial) (figures, error) {
		args := tripArgs{Count: warmTrips + t.paced(20, 10_000_000), Pause: pause}
		echo, ping := echoer.start(t, args), pinger.start(t, args)
		t.await(echo, ping)
		withCheckpoints := t.countCheckpoints()
		t.release(echo, ping)
		f := t.collect(ping, echo)[0]
		if t.err() != nil {
			return nil, t.err()
		}
		t.took(f["seconds"])
		return withCheckpoints(f), nil
	}
}

func warmUp(t *trial) (figures, error) {
	args := tripArgs{Early: t.scaledClients(3000)}
	args.Count = 2*args.Early + t.scaled(300_000)
	echo, ping := echoer.start(t, args), pinger.start(t, args)
	t.release(echo, ping)
	return t.collect(ping, echo)[0], t.err()
}

// percentiles sorts times in microseconds and returns their latency figures.
func percentiles(micros []float64) figures {
	slices.Sort(micros)
	return figures{
		medianTime.name: quantile(micros, 0.5),
		p99Time.name:    quantile(micros, 0.99),
		p999Time.name:   quantile(micros, 0.999),
	}
}

func microseconds(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// The pinger sends each ping from the handler of the last reply, so that a
// client with callbacks needs no extra hop between goroutines.
var pinger = newRole("pinger", func(p *party, a tripArgs) (figures, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	v, payload := newVerifier(1, a.Count, smallSize), newPayload(0, smallSize)
	micros := make([]float64, 0, a.Count)
	origin := time.Now()
	var sent, warm time.Duration
	ping := func() error {
		time.Sleep(a.Pause)
		setSeq(payload, len(micros))
		sent = time.Since(origin)
		if len(micros) == warmTrips {
			warm = sent
		}
		return c.publish("ping", payload)
	}
	consume, err := c.subscribe("pong", func(s payloadHeader) (bool, error) {
		micros = append(micros, microseconds(time.Since(origin)-sent))
		if done, err := v.take(s); done || err != nil {
			return done, err
		}
		return false, ping()
	})
	if err != nil {
		return nil, err
	}
	for _, step := range []func() error{p.ready, ping, consume} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	if a.Early > 0 {
		return figures{
			earlyTime.name: percentiles(micros[:a.Early])[medianTime.name],
			laterTime.name: percentiles(micros[a.Count/2:])[medianTime.name],
		}, nil
	}
	elapsed := time.Since(origin) - warm
	f := percentiles(micros[warmTrips:])
	f["seconds"] = elapsed.Seconds()
	return f, nil
})

var echoer = newRole("echoer", func(p *party, a tripArgs) (figures, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	v, payload := newVerifier(1, a.Count, smallSize), newPayload(0, smallSize)
	consume, err := c.subscribe("ping", func(s payloadHeader) (bool, error) {
		done, err := v.take(s)
		if err != nil {
			return false, err
		}
		setSeq(payload, s.seq)
		return done, c.publish("pong", payload)
	})
	if err != nil {
		return nil, err
	}
	if err := p.ready(); err != nil {
		return nil, err
	}
	return nil, consume()
})
