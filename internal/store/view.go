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

// openCurrent opens the database file and makes sure that it is the one that the
// journal continues. The caller holds the write lock.
func (s *Store) openCurrent(ctx context.Context, writable bool) (*boltfile.File, boltfile.Meta, error) {
	// Check before bbolt opens the file: bbolt writes to an empty file, and may write
	// to a foreign one.
	if info, err := os.Stat(s.path); err == nil && (info.Size() == 0 || boltfile.Inode(info) != s.j.Shared().Inode.Load()) {
		return nil, boltfile.Meta{}, s.markLost(replacedDatabase)
	}
	f, m, err := s.openAny(ctx, writable)
	if err == nil && (m.Stamp != s.index.base || boltfile.Inode(f.Info()) != s.j.Shared().Inode.Load()) {
		f.Close()
		return nil, m, s.markLost(replacedDatabase)
	}
	return f, m, err
}

// openAny opens the database that is at s.path now, whether or not the journal
// continues it.
func (s *Store) openAny(ctx context.Context, writable bool) (*boltfile.File, boltfile.Meta, error) {
	f, err := boltfile.Open(ctx, s.path, writable, s.opts.BusyTimeout)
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

// disk returns this handle's read-only view of the database file. The view has
// no flock, so it is safe only under the write lock, and only until someone
// writes to the file.
func (tx *Tx) disk() *boltfile.File {
	s := tx.s
	if s.dropStaleView(); s.view == nil {
		f, _, err := s.openCurrent(tx.ctx, false)
		dberr.Must(err)
		if err := s.claim(f.Info()); err != nil {
			f.Close()
			dberr.Must(err)
		}
		f.Unlock()
		s.view, s.viewRewrites = f, s.j.Shared().Rewrites.Load()
	}
	return s.view
}

// reopen opens the view afresh, and so verifies that the database file is still the
// one that the journal continues.
func (tx *Tx) reopen() {
	tx.s.view.Close()
	tx.s.view = nil
	tx.disk()
}

// dropStaleView closes the view if the file has been written since the view was
// opened.
func (s *Store) dropStaleView() {
	if s.view != nil && s.viewRewrites != s.j.Shared().Rewrites.Load() {
		s.view.Close()
		s.view = nil
	}
}

// claim moves this handle's claim to the file described by info, which differs
// after a compaction.
func (s *Store) claim(info fs.FileInfo) error {
	if s.claimed != nil && boltfile.Inode(s.fileInfo()) == boltfile.Inode(info) {
		return nil
	}
	claim, err := journal.NewClaim(s.path)
	if err != nil {
		return err
	}
	s.claimed.Release()
	s.claimed = claim
	s.info.Store(&info)
	return nil
}

// fileInfo describes the database file. The files beside it copy its permissions.
func (s *Store) fileInfo() fs.FileInfo { return *s.info.Load() }
