package batch

import (
	"testing"
	"time"
)

func TestOnlyAHandleThatLostARaceWakesLate(t *testing.T) {
	const second = time.Second
	published, lost := round{found: true, published: true}, round{found: true}
	var p pacer
	now := time.Now()
	for _, step := range []struct {
		name string
		r    round
		late bool
	}{
		{"sees a message", round{wait: second}, false},
		{"publishes it", published, false},
		{"sees the next", round{wait: second}, false},
		{"finds that another has published it", round{wait: second}, true},
		{"takes over", published, false},
		{"sees the next again", round{wait: second}, false},
		{"loses the race to publish", lost, true},
		{"finds the schedule empty", round{wait: pollInterval}, false},
		{"still stands by", round{wait: second}, true},
	} {
		pause := p.pauseAfter(step.r, now)
		if extra := pause - step.r.wait; step.late && (extra < minStandby || extra > maxStandby) || !step.late && extra != 0 {
			t.Fatalf("a handle that %s waits %v longer", step.name, extra)
		}
		now = now.Add(pause + time.Millisecond) // a round trip
	}
}
