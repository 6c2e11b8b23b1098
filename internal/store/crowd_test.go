package store

import (
	"context"
	"path/filepath"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

func openLooking(t *testing.T, path string, interval time.Duration) *Store {
	s, err := Open(path, Options{MaintenanceInterval: interval})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func TestOneHandleLooksForAnother(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	path := filepath.Join(t.TempDir(), "db")
	resting, looking := openLooking(t, path, time.Hour), openLooking(t, path, 5*time.Millisecond)
	var in *Inbox
	dberr.Must(resting.Update(ctx, func(tx *Tx) error {
		in = tx.OpenInbox("inboxes")
		return nil
	}))
	woken := make(chan error)
	go func() { woken <- in.Wait(ctx, time.Time{}) }()
	for in.endpoint.Slot().Asleep.Swap(0) == 0 { // as a writer does, that then dies
		time.Sleep(time.Millisecond)
	}
	dberr.Must(looking.Update(ctx, func(tx *Tx) error {
		tx.FanOut(tx.NewFanout([]Target{{List: in.name}}), []byte("entry"))
		return nil
	}))
	if err := <-woken; err != nil || ctx.Err() != nil {
		t.Fatalf("the sleeper was left asleep: %v", err)
	}
}

func TestOnlyACrowdRests(t *testing.T) {
	s := openLooking(t, filepath.Join(t.TempDir(), "db"), time.Hour)
	var seen sighting
	for i, step := range []struct {
		others uint64
		rests  bool
	}{{100, false}, {0, false}, {crowdLooks - 1, false}, {crowdLooks, true}, {100, true}, {crowdLooks, false}} {
		s.j.Tally().Looks.Add(step.others)
		if rest := s.rest(&seen); (rest > 0) != step.rests {
			t.Errorf("look %d, after %d by others: leaves out %d", i, step.others, rest)
		}
	}
}
