package main

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

var (
	receiverLoad = metric{name: "receiver's CPU", unit: "% of a core"}
	// achievedRate is below the row's rate if the publisher could not keep up.
	achievedRate = metric{name: "achieved", unit: "messages/s", moreIsBetter: true}
)

func init() {
	for _, thousands := range []int{5, 10, 30} {
		addRows(15, row{
			name: fmt.Sprintf("steady-%dk", thousands), title: fmt.Sprintf("A steady %d,000 messages/s", thousands),
			metrics:    []metric{p99Time, medianTime, receiverLoad, achievedRate},
			contenders: on(steady(thousands*1000), sysRlite, sysRedis),
			targets: []target{
				within("p99 latency against Redis", p99Time, sysRlite, []string{sysRedis}, 1, 0.5),
				within("receiver's CPU against Redis's client", receiverLoad, sysRlite, []string{sysRedis}, 1, 0.5),
			},
		})
	}
}

type steadyArgs struct {
	Count    int
	Interval time.Duration
	// SendTimes is a file in which the publisher leaves the time of each publish.
	// Times are on the wall clock, which processes share and can read without a system call.
	SendTimes string
}

// steady measures the time from the start of each publish to its receipt.
func steady(rate int) func(*trial) (figures, error) {
	return func(t *trial) (figures, error) {
		a := steadyArgs{Interval: time.Second / time.Duration(rate), SendTimes: filepath.Join(t.dir, "send-times")}
		a.Count = max(20, int(2*t.scale.trial/a.Interval))
		sub, pub := steadySubscriber.start(t, a), steadyPublisher.start(t, a)
		t.release(sub, pub)
		t.await(sub, pub)
		t.release(pub)
		t.collect(pub)
		t.release(sub)
		return t.collect(sub)[0], t.err()
	}
}

// The steady publisher sleeps until each message is due, and catches up if it is late.
var steadyPublisher = newRole("steady-publisher", func(p *party, a steadyArgs) (figures, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	s, sent := newSender(c, 0, smallSize), make([]int64, a.Count)
	if err := p.ready(); err != nil {
		return nil, err
	}
	origin := time.Now()
	for seq := range sent {
		due := origin.Add(time.Duration(seq+1) * a.Interval)
		for wait := time.Until(due); wait > 0; wait = time.Until(due) {
			shortSleep(wait)
		}
		sent[seq] = time.Now().UnixNano()
		if err := s.send(streamChannel, seq); err != nil {
			return nil, err
		}
	}
	// Writing the file must not delay the last deliveries.
	if err := p.ready(); err != nil {
		return nil, err
	}
	encoded, err := binary.Append(nil, binary.NativeEndian, sent)
	if err != nil {
		return nil, err
	}
	return nil, os.WriteFile(a.SendTimes, encoded, 0o600)
})

var steadySubscriber = newRole("steady-subscriber", func(p *party, a steadyArgs) (figures, error) {
	c, err := p.connect()
	if err != nil {
		return nil, err
	}
	v, received := newVerifier(1, a.Count, smallSize), make([]int64, 0, a.Count)
	warm := a.Count / 10 // messages that are not measured
	var cpuAtWarm time.Duration
	consume, err := c.subscribe(streamChannel, func(h payloadHeader) (bool, error) {
		if received = append(received, time.Now().UnixNano()); len(received) == warm {
			cpuAtWarm = ownCPUTime()
		}
		return v.take(h)
	})
	if err != nil {
		return nil, err
	}
	if err := p.ready(); err != nil {
		return nil, err
	}
	if err := consume(); err != nil {
		return nil, err
	}
	used, elapsed := ownCPUTime()-cpuAtWarm, time.Since(time.Unix(0, received[warm-1]))
	if err := p.ready(); err != nil { // until the publisher has written its times
		return nil, err
	}
	encoded, err := os.ReadFile(a.SendTimes)
	if err != nil {
		return nil, err
	}
	sent := make([]int64, a.Count)
	if _, err := binary.Decode(encoded, binary.NativeEndian, sent); err != nil {
		return nil, err
	}
	var micros []float64
	for seq := warm; seq < a.Count; seq++ {
		micros = append(micros, microseconds(time.Duration(received[seq]-sent[seq])))
	}
	f := percentiles(micros)
	f[receiverLoad.name] = 100 * used.Seconds() / elapsed.Seconds()
	f[achievedRate.name] = float64(len(micros)) / elapsed.Seconds()
	return f, nil
})

// ownCPUTime returns the processor time that this process has used.
func ownCPUTime() time.Duration {
	var ts unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &ts); err != nil {
		panic(err) // every supported system has this clock
	}
	return time.Duration(ts.Nano())
}
