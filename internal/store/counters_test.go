package store

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

func countersOf(t *testing.T, s *Store) (c Counters) {
	dberr.Must(s.View(t.Context(), func(tx *Tx) error {
		c = tx.Counters()
		return nil
	}))
	return c
}

func TestWaitsForTheWriteLockAreCounted(t *testing.T) {
	const timeout = 20 * time.Millisecond
	path := filepath.Join(t.TempDir(), "db")
	holder := openWithInterval(t, path, time.Hour)
	waiter, err := Open(path, Options{MaintenanceInterval: time.Hour, BusyTimeout: timeout})
	dberr.Must(err)
	defer waiter.Close()

	before := countersOf(t, holder)
	if after := countersOf(t, waiter); after != before {
		t.Errorf("without contention the counters went from %+v to %+v", before, after)
	}
	err = holder.View(t.Context(), func(*Tx) error { return waiter.View(t.Context(), func(*Tx) error { return nil }) })
	if !errors.Is(err, dberr.ErrBusy) {
		t.Fatalf("the waiter got %v", err)
	}
	after := countersOf(t, holder)
	if after.LockWaits != before.LockWaits+1 || after.LockTimeouts != 1 || after.LockWaitTime < before.LockWaitTime+timeout {
		t.Errorf("a timeout took the counters from %+v to %+v", before, after)
	}
}

func TestFailedCheckpointsAreCounted(t *testing.T) {
	s := openWithInterval(t, filepath.Join(t.TempDir(), "db"), time.Hour)
	for _, err := range []error{os.ErrPermission, context.Canceled} {
		s.j.CountCheckpoint(0, err)
	}
	if c := countersOf(t, s); c.CheckpointFailures != 1 || c.Checkpoints != 0 {
		t.Errorf("got %+v", c)
	}
}
