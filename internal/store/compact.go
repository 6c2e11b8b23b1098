package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"runtime/debug"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

const compactSuffix = "compact"

// Compact rewrites the database file without its free pages and its garbage. Transactions
// and checkpoints go on meanwhile, and the old file stays in place until the new one is on
// disk.
func (s *Store) Compact(ctx context.Context, progress Progress) (err error) {
	defer s.catch(&err, debug.SetPanicOnFault(true))
	if err := s.Checkpoint(ctx); err != nil {
		return err
	}
	// Copying trusts the pages.
	err = s.withSnapshot(ctx, func(snap *snapshot) error { return snap.file.CheckPages(snap.ctx, boltfile.AllLeaves) })
	if err != nil {
		return err
	}
	t, err := s.takeOver(ctx, boltfile.Write)
	if err != nil {
		return err
	}
	defer func() { err = t.end(err) }()
	for more := true; more; {
		err := t.do(func(w *fileWriter) error {
			w.wantFree = math.MaxInt64
			err := w.checkpoint(t.ctx)
			w.wantFree, more = 0, w.moreGarbage
			return err
		})
		if err != nil {
			return err
		}
	}
	temp := s.sibling(compactSuffix)
	_ = os.Remove(temp)
	if err := boltfile.Build(temp, s.fileInfo(), func(file *os.File) error { return s.copyAndSwap(t, file, progress) }); err != nil {
		return fmt.Errorf("compact: %w", err)
	}
	return nil
}

// copyAndSwap copies the database's rows to the empty file, and puts that in its place.
func (s *Store) copyAndSwap(t *takeover, file *os.File, progress Progress) error {
	var c *boltfile.Copy
	var total int64
	err := t.do(func(w *fileWriter) (err error) {
		total = w.file.Size()
		c, err = w.file.NewCopy(file.Name())
		return err
	})
	if err != nil {
		return err
	}
	defer func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		_ = c.Close() // nothing in it is needed after a failure
	}()
	for more, step := true, 1; more; step++ {
		var done int64
		err := t.do(func(*fileWriter) (err error) {
			done, more, err = c.Step()
			return err
		})
		// The last sync, during which there can be no checkpoint, should have little to do.
		if err == nil && (step%4 == 0 || !more) {
			err = file.Sync()
		}
		if err != nil {
			return err
		}
		progress.Report(done, total)
	}
	failpoint.Hit("compact.built")
	err = t.do(func(w *fileWriter) (err error) {
		for more := true; more && err == nil; {
			_, more, err = c.Step()
		}
		if err = cmp.Or(err, c.Close(), file.Sync()); err != nil {
			return err
		}
		return w.replaceWith(t.ctx, file)
	})
	if err == nil {
		progress.Report(total, total)
	}
	return err
}

// replaceWith renames a copy of the database file into its place. The two have the same
// content, so until the next checkpoint a handle may read either.
func (w *fileWriter) replaceWith(ctx context.Context, file *os.File) error {
	s, shared := w.s, w.s.j.Shared()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	// The old file's reserve goes with it, and what the journal holds must still fit.
	var cost int64
	err = s.locked(ctx, func(*Tx) error {
		cost = s.index.MeasureCost()
		if shared.Unfinished.Load() != 0 {
			return errors.New("a checkpoint has failed meanwhile")
		}
		shared.NextInode.Store(boltfile.Inode(info))
		shared.Unfinished.Store(1) // so that, after a death, the next checkpoint syncs the folder
		return s.usable()
	})
	if err == nil {
		_, err = boltfile.Allocate(file.Name(), info.Size(), info.Size()+cost+reserveFor(info.Size()))
	}
	if err == nil {
		err = os.Rename(file.Name(), s.path)
	}
	if err != nil {
		return err
	}
	failpoint.Hit("compact.renamed")
	old := w.file
	defer old.Close()
	w.file = nil
	if err := cmp.Or(journal.SyncDir(s.path), w.open(context.WithoutCancel(ctx), false)); err != nil {
		return err
	}
	if err := w.announce(ctx, &checkpointPlan{}); err != nil {
		return err
	}
	return s.locked(context.WithoutCancel(ctx), func(tx *Tx) error {
		tx.reopen() // and so moves this handle's claim
		return nil
	})
}

// removeAbandonedCompaction removes the copy that a killed compaction has left.
func (s *Store) removeAbandonedCompaction() {
	temp := s.sibling(compactSuffix)
	if _, err := os.Lstat(temp); err == nil && !s.private && s.j.TryLockCheckpoint() {
		defer s.j.UnlockCheckpoint()
		_ = os.Remove(temp)
	}
}
