package store

import (
	"context"
	"path/filepath"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

func openWithInterval(t *testing.T, path string, interval time.Duration) *Store {
	s, err := Open(path, Options{MaintenanceInterval: interval})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func TestTickWakesAnotherHandlesReader(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	path := filepath.Join(t.TempDir(), "db")
	idle, active := openWithInterval(t, path, time.Hour), openWithInterval(t, path, 5*time.Millisecond)
	in := openInbox(t, idle)
	woken := make(chan error)
	go func() { woken <- in.Wait(ctx, time.Time{}) }()
	for in.endpoint.Slot().Asleep.Swap(0) == 0 { // as a writer does, that then dies
		time.Sleep(time.Millisecond)
	}
	dberr.Must(active.Update(ctx, func(tx *Tx) error {
		tx.FanOut(tx.NewFanout([]Target{{List: in.name}}), []byte("entry"))
		return nil
	}))
	if err := <-woken; err != nil || ctx.Err() != nil {
		t.Fatalf("the sleeper was left asleep: %v", err)
	}
}

func TestTicksAreSkippedOnlyAmongManyHandles(t *testing.T) {
	s := openWithInterval(t, filepath.Join(t.TempDir(), "db"), time.Hour)
	var state tickState
	for i, step := range []struct {
		others uint64
		skips  bool
	}{{100, false}, {0, false}, {enoughTicks - 1, false}, {enoughTicks, true}, {100, true}, {enoughTicks, false}} {
		s.j.Counters().Ticks.Add(step.others)
		if skipped := s.ticksToSkip(&state); (skipped > 0) != step.skips {
			t.Errorf("tick %d, after %d by others: leaves out %d", i, step.others, skipped)
		}
	}
}
