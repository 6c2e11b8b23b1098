package store

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// openCurrent opens the database file and makes sure that it is the one that the journal
// continues. The caller holds the write lock or the checkpoint lock.
func (s *Store) openCurrent(ctx context.Context, mode boltfile.Mode) (*boltfile.File, boltfile.Meta, error) {
	// This comes first because bbolt would write to an empty file, and may to a foreign one.
	if info, err := os.Stat(s.path); err == nil && (info.Size() == 0 || !s.isOurFile(info)) {
		return nil, boltfile.Meta{}, s.markLost(replacedDatabase)
	}
	f, m, err := s.openAny(ctx, mode)
	if err == nil && !s.isCurrent(f, m) {
		f.Close()
		return nil, m, s.markLost(replacedDatabase)
	}
	return f, m, err
}

func (s *Store) isOurFile(info fs.FileInfo) bool {
	inode, shared := boltfile.Inode(info), s.j.Shared()
	return inode == shared.Inode.Load() || inode == shared.NextInode.Load()
}

// isCurrent reports whether f, whose state is m, is what the last checkpoint left. During a
// checkpoint it may be ahead of that.
func (s *Store) isCurrent(f *boltfile.File, m boltfile.Meta) bool {
	shared := s.j.Shared()
	generation := shared.Generation.Load()
	return s.isOurFile(f.Info()) && m.Database == s.j.Database() &&
		(m.Generation == generation && m.Salt == shared.Salt.Load() || m.Generation >= generation && shared.Unfinished.Load() != 0)
}

// openAny opens whatever database has the name now.
func (s *Store) openAny(ctx context.Context, mode boltfile.Mode) (*boltfile.File, boltfile.Meta, error) {
	f, err := boltfile.Open(ctx, s.path, mode, s.opts.BusyTimeout)
	if errors.Is(err, fs.ErrNotExist) && s.attached {
		err = s.markLost(lostDatabase)
	}
	if err != nil {
		return nil, boltfile.Meta{}, err
	}
	m, err := f.ReadMeta()
	if err != nil {
		f.Close()
		return nil, m, err
	}
	return f, m, nil
}

// disk returns this handle's read-only view of the database file. The view has no flock, so
// it is safe only under the write lock: see checkpoint.go.
func (s *Store) disk() *boltfile.File {
	rewrites := s.j.Shared().Rewrites.Load()
	if s.view != nil && (s.viewRewrites == rewrites || s.private) {
		return s.view
	}
	if s.index.ViewChanged(); !s.refreshView() {
		s.closeView()
		f, _, err := s.openCurrent(s.tx.ctx, boltfile.Read)
		dberr.Must(err)
		if err := s.claim(f.Info()); err != nil {
			f.Close()
			dberr.Must(err)
		}
		f.Unlock()
		s.view = f
	}
	s.viewRewrites = rewrites
	return s.view
}

// refreshView reports whether the view could be moved to the file's latest state.
func (s *Store) refreshView() bool {
	if s.view == nil || boltfile.Inode(s.view.Info()) != s.j.Shared().Inode.Load() || s.view.Refresh() != nil {
		return false
	}
	m, err := s.view.ReadMeta()
	return err == nil && s.isCurrent(s.view, m)
}

// closeView closes the view in the background. That takes long if it is the last reference
// to a large file that a compaction has replaced. The caller holds s.mu.
func (s *Store) closeView() {
	if s.view != nil {
		s.background.Go(s.view.Close)
		s.view = nil
	}
}

// reopen makes sure that the database file is still the one that the journal continues.
func (tx *Tx) reopen() {
	if !tx.s.private {
		tx.s.closeView()
		tx.s.disk()
	}
}

// claim moves this handle's claim to the file described by info, which differs
// after a compaction.
func (s *Store) claim(info fs.FileInfo) error {
	if s.claimed != nil && boltfile.Inode(s.fileInfo()) == boltfile.Inode(info) {
		return nil
	}
	claim, err := journal.NewClaim(s.path, info, s.opts.BusyTimeout)
	if err != nil {
		return err
	}
	if s.claimed != nil {
		s.background.Go(s.claimed.Release) // like the view, it may be the last reference to the old file
	}
	s.claimed = claim
	s.info.Store(&info)
	return nil
}

// fileInfo describes the database file. The files beside it copy its permissions.
func (s *Store) fileInfo() fs.FileInfo { return *s.info.Load() }
