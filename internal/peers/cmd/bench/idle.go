package main

import "time"

var idleLoad = metric{name: "processor", unit: "% of a core"}

func init() {
	idleRow := func(name, title string, processes, each int, targets ...target) row {
		return row{
			name: name, title: title, maxRounds: 1,
			metrics:    []metric{idleLoad},
			contenders: on(idle(processes, each), sysRlite, sysRedis, sysNATS),
			targets:    targets,
		}
	}
	addRows(50,
		idleRow("idle-goroutines", "100 idle subscribers in one process", 1, 100,
			ceiling("all of them together", idleLoad, sysRlite, 1)),
		idleRow("idle-processes", "100 idle subscriber processes", 100, 1,
			ceiling("all of them together", idleLoad, sysRlite, 0.375),
			within("load against NATS", idleLoad, sysRlite, []string{sysNATS}, 0, 1)),
	)
}

// idle watches subscribers that wait for a message, and their server if they
// have one. Then it sends the message, to verify that all were listening.
func idle(processes, each int) func(*trial) (figures, error) {
	return func(t *trial) (figures, error) {
		a := simpleStream(1)
		a.Subscribers = t.scaledClients(each)
		subs := subscriber.startMany(t, t.scaledClients(processes), func(int) streamArgs { return a })
		t.release(subs...)
		// For start-up work to die down: NATS pings each client once, about two seconds after
		// it connects, and rlite's first maintenance tick checks all its files.
		t.sleep(min(3*t.scale.idle, 3*time.Second))
		before, start := t.cpuTime(), time.Now()
		t.sleep(time.Duration(4+processes/20) * t.scale.idle)                        // more than the longest pause between two maintenance ticks
		used, elapsed := max(t.cpuTime()-before, time.Nanosecond), time.Since(start) // not 0, which has no ratio

		pub := publisher.start(t, a)
		t.release(pub)
		t.collect(append(subs, pub)...)
		return figures{idleLoad.name: 100 * used.Seconds() / elapsed.Seconds()}, t.err()
	}
}

// cpuTime sums the processor time of the trial's parties and servers.
func (t *trial) cpuTime() (total time.Duration) {
	add := func(pid int) {
		used, err := cpuTime(pid)
		t.check(err)
		total += used
	}
	for _, p := range t.parties {
		add(p.child.PID())
	}
	for _, s := range t.servers {
		add(s.PID())
	}
	return total
}
