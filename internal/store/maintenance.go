package store

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
	"github.com/rlitego/rlite-go/internal/sys/rawcall"
)

// watch does, once a second, what no other process can be relied on to prompt.
func (s *Store) runMaintenance() {
	var state tickState
	var lastLogged string
	for s.ticker.Wait() {
		err := s.maintenanceTick(&state)
		if err == nil || errors.Is(err, ErrClosed) {
			lastLogged = ""
		} else if err.Error() != lastLogged {
			lastLogged = err.Error()
			s.opts.Logger.Warn("rlite: background work failed", "database", s.path, "error", err)
		}
	}
}

// A sighting is what one look passes on to the next.
type tickState struct {
	folder, file time.Time // their times of change when they were last found in order
	rewrites     uint64

	tail journal.Mark // when others were last looked after
	lost bool

	ticks   uint64 // by all handles
	skipped int    // how many this one has since left out
}

// settled returns the time of the latest change, unless that is too recent to go
// by: times are coarse, so a change just made may be followed by one as old.
func stableModTime(changed time.Time) time.Time {
	resolution := 100 * time.Millisecond
	if changed.Nanosecond() == 0 {
		resolution = 2 * time.Second
	}
	if time.Since(changed) < resolution {
		return time.Time{}
	}
	return changed
}

// lookPatience is how long a look waits for the write lock. Behind a stopped
// process the sleepers come first.
const maintenanceLockTimeout = 500 * time.Millisecond

// look wakes sleepers whose waker died, syncs what others have left unsynced,
// and notices files that have been deleted, cut short or overwritten.
func (s *Store) maintenanceTick(state *tickState) (err error) {
	defer s.catch(&err, debug.SetPanicOnFault(true))
	s.j.Touch()
	endpoints := s.hub.Endpoints()
	if s.usable() == nil {
		if err = s.inspectFolder(state, endpoints); err == nil {
			err = s.inspectFile(state)
		}
	}
	for _, e := range endpoints {
		e.WakeIfOverdue()
	}
	s.wakeOthers(state)
	s.ticker.Skip(s.ticksToSkip(state))
	s.hub.CloseStaleWakers()
	s.releaseStale()
	err = errors.Join(err, s.j.SyncWanted())
	return errors.Join(err, s.saveUnsynced())
}

// saveUnsynced makes the checkpoint that alone can save a log whose sync has failed.
func (s *Store) saveUnsynced() error {
	if !s.j.SyncFailed() {
		return nil
	}
	return s.viewOrSkip(func(tx *Tx) error { return s.checkpoint(tx.ctx, false) })
}

// briefly runs fn under the write lock, or leaves it to the next look.
func (s *Store) viewOrSkip(fn func(*Tx) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), maintenanceLockTimeout)
	defer cancel()
	if err := s.View(ctx, fn); !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, ErrBusy) {
		return err
	}
	return nil
}

func (s *Store) inspectFolder(state *tickState, endpoints []*wake.Endpoint) error {
	changed, statErr := rawcall.ModTime(filepath.Dir(s.path))
	if statErr == nil && changed.Equal(state.folder) {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), maintenanceLockTimeout)
	defer cancel()
	err := s.checkFiles(ctx)
	for i := 0; i < len(endpoints) && err == nil; i++ {
		err = endpoints[i].Repair()
	}
	if err == nil && statErr == nil {
		state.folder = stableModTime(changed)
	}
	return err
}

// inspectFile notices that the database file was overwritten in place. While
// checkpoints are being made, they would notice.
func (s *Store) inspectFile(state *tickState) error {
	if rewrites := s.j.Shared().Rewrites.Load(); rewrites != state.rewrites {
		state.rewrites = rewrites
		return nil
	}
	changed, err := rawcall.ModTime(s.path)
	if err != nil || changed.Equal(state.file) {
		return nil // a missing file is for inspectFolder
	}
	return s.viewOrSkip(func(tx *Tx) error {
		tx.reopen()
		state.file = stableModTime(changed)
		return nil
	})
}

// ExplainLoss returns err, unless that is about a missing file and the reason is that the
// database is lost: a call can meet the loss before the next look has noticed it.
func (s *Store) ExplainLoss(ctx context.Context, err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		if lost := s.checkFiles(ctx); errors.Is(lost, ErrLost) {
			return lost
		}
	}
	return err
}

// checkFiles notices that the database or its journal has lost its name.
func (s *Store) checkFiles(ctx context.Context) error {
	info, err := os.Stat(s.path)
	same := err == nil && boltfile.Inode(info) == boltfile.Inode(s.fileInfo())
	if same {
		s.info.Store(&info) // its permissions may have changed
	}
	if (same || err != nil && !errors.Is(err, fs.ErrNotExist)) && s.j.Reachable() {
		return nil
	}
	return s.run(ctx, noRoom, func(tx *Tx) error { // not View, which would come back here
		if tx.reopen(); s.j.Reachable() { // only a compaction
			return nil
		}
		// The deleted journal is still mapped, so nothing in it need be lost.
		if err := s.checkpoint(ctx, true); err != nil {
			return err
		}
		return s.markLost(lostJournal)
	})
}

// releaseStale lets go of a file that has been rewritten or lost.
func (s *Store) releaseStale() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.dropStaleView(); s.usable() != nil {
		s.claimed.Release()
	}
}
