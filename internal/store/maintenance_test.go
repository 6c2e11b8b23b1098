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
		others      uint64
		least, most int
	}{{100, 0, 0}, {0, 0, 0}, {10, 0, 0}, {11, 0, 1}, {11, 1, 1}, {35, 3, 7}, {1000, 9, 19}, {10, 0, 0}, {1000, 0, 14}} {
		s.j.Counters().Ticks.Add(step.others)
		if skipped := s.ticksToSkip(&state); skipped < step.least || skipped > step.most {
			t.Errorf("tick %d, after %d by others: leaves out %d, want %d to %d", i, step.others, skipped, step.least, step.most)
		}
	}
}

func TestDurableCommitEndsASkip(t *testing.T) {
	s := openWithInterval(t, filepath.Join(t.TempDir(), "db"), time.Hour)
	s.skipTicks(longestGap)
	dberr.Must(s.Update(t.Context(), func(tx *Tx) error {
		tx.Put("rows", []byte("key"), []byte("value"))
		return nil
	}))
	if s.skipping.Load() {
		t.Error("the handle leaves its commit for others to sync")
	}
}
