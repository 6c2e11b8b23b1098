package store

import (
	"cmp"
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
	"github.com/rlitego/rlite-go/internal/store/fold"
	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

const backupPrefix = ".rlite-backup-"

// Backup writes all that has been committed so far to a new file at path, which
// appears whole and verified or not at all.
func (s *Store) Backup(ctx context.Context, path string, progress Progress) error {
	if _, err := os.Lstat(path); err == nil {
		return &fs.PathError{Op: "back up to", Path: path, Err: fs.ErrExist}
	}
	err := boltfile.RefuseJournalName(path)
	if err == nil {
		err = s.copyBeside(ctx, path, nil, progress, func(temp string) error {
			// A link, unlike a rename, fails if the name has been taken meanwhile.
			err := os.Link(temp, path)
			if err != nil && !errors.Is(err, fs.ErrExist) {
				err = os.Rename(temp, path) // the file system has no links
			}
			if err != nil {
				return err
			}
			return journal.SyncDir(path)
		})
	}
	if err != nil {
		return fmt.Errorf("back up to %s: %w", path, err)
	}
	return nil
}

// copyBeside makes a verified copy of the database in the folder of path, and has install move it
// into place. The copy gets the permissions of like, or if that is nil of the database.
func (s *Store) copyBeside(ctx context.Context, path string, like fs.FileInfo, progress Progress, install func(temp string) error) (err error) {
	if s.reader != nil {
		return s.reader.useForLong(ctx, func(ctx context.Context, inner *Store) error {
			return inner.copyBeside(ctx, path, like, progress, install)
		})
	}
	defer s.catch(&err, debug.SetPanicOnFault(true))
	if like == nil {
		like = ownerMayWrite{s.fileInfo()}
	}
	sweepBackups(filepath.Dir(path))
	temp := filepath.Join(filepath.Dir(path), backupPrefix+rand.Text())
	lock, err := gc.Hold(temp+wake.LockSuffix, like)
	if err != nil {
		return err
	}
	defer func() { _ = lock.Release() }()
	err = boltfile.Build(temp, like, func(file *os.File) error {
		chain := index.New(nil, index.Host{})
		err := s.withSnapshot(ctx, func(snap *snapshot) error {
			failpoint.Hit("backup.copying")
			// Copying is the first half of the progress, and verifying the second.
			return cmp.Or(snap.load(chain), snap.file.CopyBytes(snap.ctx, file, func(done, total int64) { progress.Report(done/2, total) }))
		})
		if err != nil {
			return err
		}
		return s.finishBackup(ctx, temp, chain, func(done, total int64) { progress.Report((total+done)/2, total) })
	})
	if err != nil {
		return err
	}
	defer os.Remove(temp)
	failpoint.Hit("backup.built")
	return install(temp)
}

// ownerMayWrite describes a file, but as writable. A copy of a read-only database must be.
type ownerMayWrite struct{ fs.FileInfo }

func (f ownerMayWrite) Mode() fs.FileMode { return f.FileInfo.Mode() | 0o600 }

// finishBackup verifies a copy of the database file, and folds into it the segments that
// followed the original.
func (s *Store) finishBackup(ctx context.Context, path string, chain *index.Index, progress Progress) error {
	f, err := boltfile.Open(ctx, path, boltfile.Read, time.Second)
	if err != nil {
		return err
	}
	err = fold.Verify(ctx, f, progress)
	if f.Close(); err != nil {
		return err
	}
	if f, err = boltfile.Open(ctx, path, boltfile.Write, time.Second); err != nil {
		return err
	}
	defer f.Close()
	job := fold.Job{File: f, Index: chain, Buckets: s.buckets(), Always: true}
	if job.Meta, err = f.ReadMeta(); err == nil {
		err = job.Run(ctx)
	}
	if err != nil {
		return err
	}
	return f.Commit(ctx, func() (boltfile.Meta, bool) { return boltfile.BackupMeta(job.Meta.Format), true })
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
