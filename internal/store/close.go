package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/sys/suspend"
)

// Close closes the handle and its inboxes, and ends every wait on it. The last
// handle on a database folds the journal in and deletes it.
func (s *Store) Close() error {
	s.closeOnce.Do(func() {
		if s.reader != nil {
			s.shutDown(ErrClosed)
			s.background.Wait()
			s.closeErr = s.reader.close()
			return
		}
		suspend.OpeningOrClosing.Enter()
		defer suspend.OpeningOrClosing.Leave()
		s.closeErr = s.closeFiles()
		s.syncedByClose.Store(s.closeErr == nil)
		s.shutDown(ErrClosed)
		s.background.Wait()
		if s.closeErr != nil {
			s.closeErr = fmt.Errorf("close %s: %w", s.path, s.closeErr)
		}
	})
	return s.closeErr
}

// closeFiles closes the handle's endpoints. If no other handle is open, it also makes
// a last checkpoint and deletes the journal. It returns with the journal's gate still
// held, and shutDown releases the gate and the handle's owner lock together. Otherwise
// two handles that close at once could each leave the last checkpoint to the other.
func (s *Store) closeFiles() (err error) {
	defer s.catch(&err, debug.SetPanicOnFault(true))
	if s.hub.Close(); s.private {
		return nil
	}
	if s.cleanups.Load() > 0 {
		s.j.MarkClosed()
	}
	failpoint.Hit("close.begun")
	ctx := context.Background()
	if err := s.usable(); err != nil {
		return s.saveLostJournal(ctx, err)
	}
	if err := s.checkFiles(ctx); errors.Is(err, ErrLost) {
		return err
	}
	if s.j.SyncFailed() {
		_ = s.fullCheckpoint(ctx, 0) // the sync or checkpoint below reports the same failure
	}
	// The gate keeps others from opening and closing, so what may take long comes first.
	if !s.j.Alone() {
		s.checkpointer.finish()
		_ = s.j.SyncWanted() // the sync below reports the same failure
	}
	alone, err := s.j.Enter()
	if err != nil || !alone {
		s.refuse(ErrClosed)
		s.j.Unregister()
		return errors.Join(err, s.j.SyncWanted())
	}
	sweepCtx, cancel := context.WithTimeout(ctx, openSweepTimeout)
	defer cancel()
	_, _ = s.Sweep(sweepCtx) // the next Open finds whatever this sweep misses
	return s.closeLast(ctx)
}

// closeLast makes the database file complete, and deletes the journal.
func (s *Store) closeLast(ctx context.Context) error {
	err := s.locked(ctx, func(*Tx) error {
		s.ended.CompareAndSwap(nil, &ErrClosed)
		s.index.Seal()
		if s.index.ReleaseRead(); len(s.sealedSegments()) > 0 || s.checkpointDue() {
			s.requestCheckpoint(0)
		}
		return nil
	})
	if err == nil {
		err = s.awaitRequested(ctx)
	}
	if s.checkpointer.stop(); err != nil {
		return errors.Join(err, s.j.SyncWanted())
	}
	failpoint.Hit("close.folded")
	if !s.leaveReserve() {
		return nil // the next Open needs the journal's disk blocks
	}
	// In a sticky folder another user's journal stays, with nothing in it.
	if err := s.j.Remove(); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil
}

// leaveReserve leaves the database file with its reserve and a margin. It reports whether
// the disk also has room for the next Open to make a journal.
func (s *Store) leaveReserve() bool {
	const ample, tight = 64 << 20, 1 << 20
	shared, free := s.j.Shared(), boltfile.DiskFree(s.path)
	used, allocated := shared.Used.Load(), shared.Allocated.Load()
	// If the disk fills meanwhile, the next journal takes a part of this. And a file that has
	// few free pages grows at first even while it is being emptied.
	reserve := reserveFor(used)
	want := used + reserve + min(3*used, 3<<20)
	if info, err := os.Stat(s.path); err == nil && free > ample && allocated > max(want+reserve, info.Size()) {
		_ = boltfile.GiveBack(s.path, info.Size()) // at worst the file keeps them
		allocated = 0
	}
	if allocated < want {
		if _, end, err := allocateMost(s.path, max(used, allocated), want); dberr.IsDiskFull(err) && end < used+reserve {
			return false
		}
	}
	return free > tight
}

// refuse makes all later transactions fail with err.
func (s *Store) refuse(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ended.CompareAndSwap(nil, &err)
}

// shutDown releases all of the handle's resources, and makes later calls fail with
// err. It does not touch the shared memory, so it is safe after a fault there.
func (s *Store) shutDown(err error) {
	s.refuse(err)
	s.checkpointer.stop()
	s.mu.Lock()
	if !s.j.Closed() {
		s.view.Close()
		s.view = nil
		s.claimed.Release()
		s.releaseFolder()
		if s.j.Close(); s.observed != nil {
			s.observed.Close()
		}
		s.index, s.tx.Tx = index.New(s.j, index.Host{}), nil
		if s.ticker != nil {
			s.ticker.Stop()
		}
		close(s.done)
	}
	s.mu.Unlock()
	s.hub.Close()
}
