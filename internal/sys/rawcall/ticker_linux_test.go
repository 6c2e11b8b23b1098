package rawcall

import (
	"testing"
	"time"
)

// Each skip is of hours, so a Wait returns only if the skip has no effect.
func TestHeldTickerDoesNotSkip(t *testing.T) {
	ticker, err := NewTicker(time.Millisecond)
	if err != nil {
		t.Fatal(err)
	}
	defer ticker.Stop()
	ticker.Skip(1e7)
	ticker.Hold()
	for range 3 {
		if !ticker.Wait() {
			t.Fatal("the ticker has stopped")
		}
		ticker.Skip(1e7)
	}
}
