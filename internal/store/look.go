package store

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"
)

// watch does, once a second, what no other process can be relied on to prompt.
func (s *Store) watch() {
	ticker := time.NewTicker(s.opts.LookInterval)
	defer ticker.Stop()
	var folder time.Time
	var complaint string
	for {
		select {
		case <-s.done:
			return
		case <-ticker.C:
		}
		err := s.look(&folder)
		if err == nil || errors.Is(err, ErrClosed) {
			complaint = ""
		} else if err.Error() != complaint {
			complaint = err.Error()
			s.opts.Logger.Warn("rlite: background work failed", "database", s.path, "error", err)
		}
	}
}

// look wakes sleepers whose waker died, syncs what others have left unsynced,
// and notices deleted files. folder is the folder's time of change when all was
// last found in order.
func (s *Store) look(folder *time.Time) (err error) {
	defer s.catch(&err, debug.SetPanicOnFault(true))
	posts := s.posts.all()
	if s.usable() == nil {
		info, statErr := os.Stat(filepath.Dir(s.path))
		if statErr != nil || !info.ModTime().Equal(*folder) {
			err = s.inspectFolder(posts)
			// Times are coarse: a change just made may be followed by one as old.
			if err == nil && statErr == nil && time.Since(info.ModTime()) > 2*time.Second {
				*folder = info.ModTime()
			}
		}
	}
	for _, p := range posts {
		if p.overdue() {
			p.wake()
		}
	}
	s.posts.closeWakers(s.j.Slots())
	s.releaseStale()
	return errors.Join(err, s.j.SyncWanted())
}

func (s *Store) inspectFolder(posts []*post) error {
	// Behind a stopped process there is no waiting: the sleepers come first.
	ctx, cancel := context.WithTimeout(context.Background(), 500*time.Millisecond)
	defer cancel()
	err := s.checkFiles(ctx)
	for i := 0; i < len(posts) && err == nil; i++ {
		err = posts[i].repair()
	}
	return err
}

// checkFiles notices that the database or its journal has lost its name.
func (s *Store) checkFiles(ctx context.Context) error {
	info, err := os.Stat(s.path)
	same := err == nil && inode(info) == inode(s.like())
	if same {
		s.info.Store(&info) // its permissions may have changed
	}
	if (same || err != nil && !errors.Is(err, fs.ErrNotExist)) && s.j.Reachable() {
		return nil
	}
	return s.View(ctx, func(tx *Tx) error {
		s.view.close()
		s.view = nil
		if tx.disk(); s.j.Reachable() { // only a compaction
			return nil
		}
		// The deleted journal is still mapped, so nothing in it need be lost.
		if err := s.checkpoint(ctx, true); err != nil {
			return err
		}
		return s.lose(lostJournal)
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
