package pubsub

import (
	"math"
	"testing"
	"time"
)

func TestBackoffDoublesWithJitterUpToItsLimit(t *testing.T) {
	c := serveConfig{backoff: time.Second, maxBackoff: time.Minute}
	for failures, full := range map[int]time.Duration{0: time.Second, 1: 2 * time.Second, 5: 32 * time.Second, 6: time.Minute, 64: time.Minute, math.MaxInt: time.Minute} {
		least, most := full, time.Duration(0)
		for range 1000 {
			delay := c.delayAfter(failures)
			least, most = min(least, delay), max(most, delay)
		}
		if least < full/2 || most > full || most-least < full/4 {
			t.Errorf("after %d failures the delays are %v to %v, want %v to %v", failures, least, most, full/2, full)
		}
	}
}
