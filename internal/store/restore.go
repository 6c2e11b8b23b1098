package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
	"github.com/rlitego/rlite-go/internal/sys/suspend"
)

var errInUse = fmt.Errorf("%w: it is in use; close it in every process first", ErrBusy)

// RestoreTo checks the database of s, and then replaces the one at path with a copy of it. That
// one may be missing or damaged, but not in use.
func (s *Store) RestoreTo(ctx context.Context, path string, progress Progress) error {
	path, err := boltfile.Resolve(path)
	if err != nil {
		return err
	}
	old, err := boltfile.InspectForReplacing(path, wake.MaxBaseName)
	if err != nil {
		return err
	}
	if backup, err := os.Stat(s.path); err == nil && old != nil && os.SameFile(backup, old) {
		return errors.New("the backup is the database itself")
	}
	if j, err := journal.Observe(path + boltfile.JournalSuffix); err == nil { // to fail before the long part
		alone := j.Alone()
		if j.Close(); !alone {
			return errInUse
		}
	}
	// Checking is the first third of the progress.
	if err := s.Check(ctx, func(done, total int64) { progress.Report(done/3, total) }); err != nil {
		return fmt.Errorf("check the backup: %w", err)
	}
	return s.copyBeside(ctx, path, old, func(done, total int64) { progress.Report((total+2*done)/3, total) }, func(temp string) error {
		return replaceDatabase(ctx, path, temp, old, s.opts.BusyTimeout)
	})
}

// replaceDatabase renames temp to path, while the journal's gate keeps others from opening it.
// old describes the file at path, or is nil.
func replaceDatabase(ctx context.Context, path, temp string, old fs.FileInfo, timeout time.Duration) (err error) {
	suspend.OpeningOrClosing.Enter()
	defer suspend.OpeningOrClosing.Leave()
	j, alone, err := journal.Open(path+boltfile.JournalSuffix, old, timeout)
	if err != nil {
		return err
	}
	defer j.Close()
	if !alone {
		return errInUse
	}
	if old != nil {
		err = refuseIfClaimed(path, old, timeout)
	}
	if err == nil {
		err = ctx.Err()
	}
	if err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		if j.Created() {
			_ = j.Remove()
		}
		return err
	}
	// The old journal goes only now, since the old file needs it. If it outlasts a crash, recovery
	// sets it aside: the copy has another database id.
	if err := journal.SyncDir(path); err != nil {
		return err
	}
	s := &Store{path: path}
	wake.NewHub(j, wake.Host{Prefix: s.sibling("")}).RemoveOrphans(func() []journal.Slot { return nil })
	return errors.Join(j.Remove(), journal.SyncDir(path))
}

// refuseIfClaimed fails if the file is in use under another name, or with a deleted journal.
func refuseIfClaimed(path string, info fs.FileInfo, timeout time.Duration) error {
	claim, err := journal.NewClaim(path, info, timeout)
	if err != nil {
		return err
	}
	defer claim.Release()
	if claim.Contested() {
		return errInUse
	}
	return nil
}
