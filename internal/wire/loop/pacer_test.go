package loop

import (
	"testing"
	"time"
)

func TestOnlyACrowdDelaysRepeatedFunctions(t *testing.T) {
	const round = paceInterval / 50
	for name, c := range map[string]struct {
		sockets int
		idle    time.Duration
		want    int // of the 50 rounds of an interval
	}{
		"a few sockets":           {crowdedAt - 1, 0, 50},
		"a crowd":                 {crowdedAt, 0, 1},
		"a crowd between inputs":  {crowdedAt, pauseLength / 2, 1},
		"a crowd that has paused": {crowdedAt, pauseLength, 50},
	} {
		var p pacer
		tasks, now, got := make([]task, c.sockets), time.Now(), 0
		for i := range 100 {
			p.count(&tasks[i%len(tasks)])
			var idleSince time.Time
			if now = now.Add(round); c.idle > 0 {
				idleSince = now.Add(-c.idle)
			}
			if p.due(now, idleSince) && i >= 50 {
				got++
			}
		}
		if got != c.want {
			t.Errorf("%s: due in %d rounds, want %d", name, got, c.want)
		}
	}
}
