package store

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
	"github.com/rlitego/rlite-go/internal/sys/rawcall"
)

// runMaintenance runs the maintenance tick, by default once a second, until the handle
// shuts down. It logs an error once, however many ticks in a row repeat it.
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

// A tickState is what one maintenance tick passes on to the next.
type tickState struct {
	folder, file time.Time // modification times at the last inspection that passed
	rewrites     uint64    // Shared.Rewrites at the last inspectFile

	tail journal.Mark // the journal's tail at the last complete wakeOthers
	lost bool         // whether the database was lost at that time

	oldest journal.Mark // the end of the oldest sealed segment, or 0

	ticks   uint64 // Counters.Ticks after this handle's last tick
	skipped bool   // whether that tick found enough others to skip some
}

// stableModTime returns changed, or the zero time if changed is too recent to rely on.
// File times are coarse, so a second change soon after may get the same time.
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

// maintenanceLockTimeout bounds the tick's wait for the write lock, so that a stopped
// lock holder cannot delay its waking of sleepers.
const maintenanceLockTimeout = 500 * time.Millisecond

// maintenanceTick wakes sleepers whose waker died, syncs commits that are not yet on
// disk, and notices files that have been deleted, truncated or overwritten.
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
	s.skipTicks(s.ticksToSkip(state))
	s.hub.CloseStaleWakers()
	s.releaseStale()
	s.holdFolder()
	err = errors.Join(err, s.j.SyncWanted())
	s.resumeAbandonedWork(state)
	return err
}

// resumeAbandonedWork starts the checkpoints and the sweeps that nobody else will.
func (s *Store) resumeAbandonedWork(state *tickState) {
	if why := lossReason(s.j.Shared().Lost.Load()); why != 0 && why != lostJournal {
		return
	}
	if s.j.SyncFailed() { // only a checkpoint can now get the segments to disk
		_ = s.viewOrSkip(func(*Tx) error { // the next tick tries again
			s.requestCheckpoint(0)
			return nil
		})
	}
	var oldest journal.Mark
	if sealed := s.sealedSegments(); len(sealed) > 0 {
		oldest = sealed[0].EndMark()
	}
	if s.checkpointDue() || oldest != 0 && oldest == state.oldest {
		s.startCheckpoints()
	}
	if dead, _ := s.j.Dead(true); len(dead) > 0 {
		s.sweepSoon()
	}
	state.oldest = oldest
}

// viewOrSkip runs fn under the write lock. If the lock is not free within
// maintenanceLockTimeout it returns nil, and leaves the work to the next tick.
func (s *Store) viewOrSkip(fn func(*Tx) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), maintenanceLockTimeout)
	defer cancel()
	if err := s.View(ctx, fn); !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, ErrBusy) {
		return err
	}
	return nil
}

// inspectFolder checks that the database and its journal still exist, and recreates
// deleted files of the endpoints. It does nothing while the folder is unchanged.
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

// inspectFile notices that the database file was overwritten in place. It skips the
// check if there was a checkpoint since the last tick, because checkpoints check too.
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

// ExplainLoss returns [ErrLost] if err is about a missing file and the database turns
// out to be lost. Otherwise it returns err. A call can run into the loss before the
// maintenance tick has noticed it.
func (s *Store) ExplainLoss(ctx context.Context, err error) error {
	if errors.Is(err, fs.ErrNotExist) && !s.private {
		if lost := s.guard(func() error { return s.checkFiles(ctx) }); errors.Is(lost, ErrLost) {
			return lost
		}
	}
	return err
}

// checkFiles marks the database as lost if it or its journal was deleted or replaced.
func (s *Store) checkFiles(ctx context.Context) error {
	info, err := os.Stat(s.path)
	same := err == nil && boltfile.Inode(info) == boltfile.Inode(s.fileInfo())
	if same {
		s.info.Store(&info) // its permissions may have changed
	}
	if (same || err != nil && !errors.Is(err, fs.ErrNotExist)) && s.j.Reachable() {
		return nil
	}
	// Not View, which would recurse through ExplainLoss.
	return s.saveLostJournal(ctx, s.run(ctx, roomRequest{}, func(tx *Tx) error {
		if tx.reopen(); s.j.Reachable() { // a compaction replaced the file
			return nil
		}
		s.requestCheckpoint(0)
		return s.markLost(lostJournal)
	}))
}

// saveLostJournal returns err, after waiting for the checkpoint of a journal that has been
// deleted. The journal is still mapped, so nothing in it need be lost.
func (s *Store) saveLostJournal(ctx context.Context, err error) error {
	if lossReason(s.j.Shared().Lost.Load()) == lostJournal {
		return errors.Join(err, s.awaitRequested(ctx))
	}
	return err
}

// releaseStale lets go of a view that is out of date, and of the claim on a database that is
// lost once no checkpoint needs it.
func (s *Store) releaseStale() {
	s.mu.Lock()
	defer s.mu.Unlock()
	shared := s.j.Shared()
	if s.view != nil && s.viewRewrites != shared.Rewrites.Load() {
		s.closeView()
	}
	if why := lossReason(shared.Lost.Load()); why != 0 && (why != lostJournal || shared.Completed.Load() == shared.Requested.Load()) {
		s.claimed.Release()
	}
}

// holdFolder takes a shared flock on the database's folder, unless the handle has it.
// systemd-tmpfiles deletes old files from any folder that has none.
func (s *Store) holdFolder() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.folder != nil || s.j.Closed() {
		return
	}
	// The folder may be unreadable, or locked by a cleaner at this moment.
	if dir, err := os.Open(filepath.Dir(s.path)); err == nil {
		if s.folder = dir; unix.Flock(int(dir.Fd()), unix.LOCK_SH|unix.LOCK_NB) != nil {
			s.releaseFolder()
		}
	}
}

// releaseFolder undoes holdFolder. The caller holds s.mu.
func (s *Store) releaseFolder() {
	if s.folder != nil {
		_ = unix.Flock(int(s.folder.Fd()), unix.LOCK_UN) // a child between fork and exec would keep it
		_ = s.folder.Close()
		s.folder = nil
	}
}
