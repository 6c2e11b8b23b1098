package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"time"

	"github.com/rlitego/rlite-go/gc"
	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

const (
	compactSuffix = "compact"
	backupPrefix  = ".rlite-backup-"
)

// Backup writes all that has been committed so far to a new file at path, which
// appears whole and verified or not at all.
func (s *Store) Backup(ctx context.Context, path string, progress Progress) (err error) {
	defer s.catch(&err, debug.SetPanicOnFault(true))
	if _, err := os.Lstat(path); err == nil {
		return &fs.PathError{Op: "back up to", Path: path, Err: fs.ErrExist}
	}
	if err := boltfile.RefuseJournalName(path); err != nil {
		return fmt.Errorf("back up to %s: %w", path, err)
	}
	sweepBackups(filepath.Dir(path))
	temp := filepath.Join(filepath.Dir(path), backupPrefix+rand.Text())
	lock, err := gc.Hold(temp+wake.LockSuffix, s.fileInfo())
	if err != nil {
		return fmt.Errorf("back up to %s: %w", path, err)
	}
	defer func() { _ = lock.Release() }()
	f, err := s.snapshot(ctx, true)
	if err != nil {
		return err
	}
	defer s.release(f)
	err = boltfile.Build(temp, f.Info(), func(file *os.File) error {
		failpoint.Hit("backup.copying")
		// Copying counts as the first half of the progress, and verifying as the second.
		if err := f.CopyBytes(ctx, file, func(done, total int64) { progress.Report(done/2, total) }); err != nil {
			return err
		}
		f.Unlock()
		err := verifyCopy(ctx, temp, func(done, total int64) { progress.Report((total+done)/2, total) })
		if err != nil {
			return err
		}
		return boltfile.StampFile(temp, boltfile.BackupMeta())
	})
	if err != nil {
		return fmt.Errorf("back up to %s: %w", path, err)
	}
	defer os.Remove(temp)
	failpoint.Hit("backup.built")
	// A link, unlike a rename, fails if the name has been taken meanwhile.
	if err = os.Link(temp, path); err != nil && !errors.Is(err, fs.ErrExist) {
		err = os.Rename(temp, path) // the file system has no links
	}
	if err != nil {
		return err
	}
	return journal.SyncDir(path)
}

// verifyCopy runs the checks of a whole file on the copy at path.
func verifyCopy(ctx context.Context, path string, progress Progress) error {
	f, err := boltfile.Open(ctx, path, false, time.Second)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Verify(ctx, progress, checkLists)
}

// sweepBackups removes the copies that killed backups have left in dir. A copy is
// made only once its lock is held.
func sweepBackups(dir string) {
	files, _ := os.ReadDir(dir)
	for _, file := range files {
		if name := file.Name(); strings.HasPrefix(name, backupPrefix) && !strings.HasSuffix(name, wake.LockSuffix) {
			_, _ = gc.Sweep(filepath.Join(dir, name+wake.LockSuffix), filepath.Join(dir, name))
		}
	}
}

// Compact rewrites the database file without its free pages. It holds the write
// lock throughout, and the old file stays in place until the new one is on disk.
func (s *Store) Compact(ctx context.Context, progress Progress) error {
	if _, err := s.Sweep(ctx); err != nil {
		return err
	}
	return s.View(ctx, func(tx *Tx) error {
		if err := s.checkpoint(ctx, true); err != nil {
			return err
		}
		f, temp := tx.disk(), s.sibling(compactSuffix)
		if err := f.CheckPages(ctx, boltfile.AllLeaves); err != nil {
			return err
		}
		_ = os.Remove(temp)
		var info fs.FileInfo
		err := boltfile.Build(temp, f.Info(), func(file *os.File) (err error) {
			if err = f.CopyRows(ctx, file, progress); err == nil {
				info, err = file.Stat()
			}
			return err
		})
		if err != nil {
			return fmt.Errorf("compact: %w", err)
		}
		failpoint.Hit("compact.built")
		shared := s.j.Shared()
		shared.Checkpointing.Store(1)
		shared.Rewrites.Add(1)
		if err := os.Rename(temp, s.path); err != nil {
			return errors.Join(err, os.Remove(temp))
		}
		failpoint.Hit("compact.renamed")
		return errors.Join(s.resumeCheckpoint(ctx), s.claim(info))
	})
}
