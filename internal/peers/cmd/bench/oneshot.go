package main

import (
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"time"
)

var commandTime = metric{name: "median", unit: "ms"}

func init() {
	commandRow := func(name, title string, listeners int) row {
		return row{
			name: name, title: title, maxRounds: 3,
			metrics:    []metric{commandTime},
			contenders: on(oneShots(listeners), sysRlite, sysRedis),
			targets:    []target{within("time against redis-cli publish", commandTime, sysRlite, []string{sysRedis}, 1, 0)},
		}
	}
	addRows(60,
		commandRow("one-shot", "One-shot publish, to a subscriber", 1),
		commandRow("one-shot-alone", "One-shot publish, with nobody connected", 0),
	)
}

// oneShots times the publish command from its start to its exit. The first run,
// which may create the database, is not timed.
func oneShots(listeners int) func(*trial) (figures, error) {
	return func(t *trial) (figures, error) {
		program, flag := "redis-cli", "-s"
		if t.endpoint.System == sysRlite {
			var err error
			if program, err = t.command(t.ctx); err != nil {
				return nil, err
			}
			flag = "--db"
		}
		a := simpleStream(1 + t.paced(5, 10_000))
		subs := subscriber.startMany(t, listeners, func(int) streamArgs { return a })
		t.release(subs...)
		payload := newPayload(0, smallSize)
		var micros []float64
		var total time.Duration
		for i := range a.Each {
			setSeq(payload, i)
			cmd := exec.CommandContext(t.ctx, program, flag, t.endpoint.Address, "publish", streamChannel, string(payload))
			start := time.Now()
			out, err := cmd.CombinedOutput()
			elapsed := time.Since(start)
			if err != nil {
				return nil, fmt.Errorf("%s publish: %w: %s", program, err, out)
			}
			if strings.TrimSpace(string(out)) != strconv.Itoa(listeners) {
				return nil, fmt.Errorf("%s publish printed %q, want %d", program, out, listeners)
			}
			if i > 0 {
				micros, total = append(micros, microseconds(elapsed)), total+elapsed
			}
		}
		t.collect(subs...)
		t.took(total.Seconds())
		return figures{commandTime.name: percentiles(micros)[medianTime.name] / 1e3}, t.err()
	}
}
