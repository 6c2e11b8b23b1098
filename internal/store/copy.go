package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/rlitego/rlite-go/gc"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

const (
	compactSuffix = "compact"
	backupPrefix  = ".rlite-backup-"
	copyStep      = 8 << 20
)

// Backup writes all that has been committed so far to a new file at path, which
// appears whole and verified or not at all.
func (s *Store) Backup(ctx context.Context, path string, progress Progress) (err error) {
	defer s.catch(&err, debug.SetPanicOnFault(true))
	if _, err := os.Lstat(path); err == nil {
		return &fs.PathError{Op: "back up to", Path: path, Err: fs.ErrExist}
	}
	if err := refuseJournalName(path); err != nil {
		return fmt.Errorf("back up to %s: %w", path, err)
	}
	sweepBackups(filepath.Dir(path))
	temp := filepath.Join(filepath.Dir(path), backupPrefix+rand.Text())
	lock, err := gc.Hold(temp+lockSuffix, s.like())
	if err != nil {
		return fmt.Errorf("back up to %s: %w", path, err)
	}
	defer func() { _ = lock.Release() }()
	f, err := s.snapshot(ctx, true)
	if err != nil {
		return err
	}
	defer s.release(f)
	err = build(temp, f.info, func(file *os.File) error {
		failpoint.Hit("backup.copying")
		for done, total := int64(0), f.tx.Size(); done < total; {
			n, err := io.CopyN(file, f.file, min(copyStep, total-done))
			if err = errors.Join(err, ctx.Err()); err != nil {
				return err
			}
			done += n
			progress.report(done/2, total) // the other half is verifying
		}
		f.unlock()
		err := verifyCopy(ctx, temp, func(done, total int64) { progress.report((total+done)/2, total) })
		if err != nil {
			return err
		}
		return stampFile(temp, backupMeta())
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

func verifyCopy(ctx context.Context, path string, progress Progress) error {
	f, err := openBolt(ctx, path, false, time.Second)
	if err != nil {
		return err
	}
	defer f.close()
	return f.verify(ctx, progress)
}

// sweepBackups removes the copies that killed backups have left in dir. A copy is
// made only once its lock is held.
func sweepBackups(dir string) {
	files, _ := os.ReadDir(dir)
	for _, file := range files {
		if name := file.Name(); strings.HasPrefix(name, backupPrefix) && !strings.HasSuffix(name, lockSuffix) {
			_, _ = gc.Sweep(filepath.Join(dir, name+lockSuffix), filepath.Join(dir, name))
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
		if err := checkPages(ctx, f, allLeaves); err != nil {
			return err
		}
		_ = os.Remove(temp)
		var info fs.FileInfo
		err := build(temp, f.info, func(file *os.File) (err error) {
			if err = f.copyRows(ctx, file, progress); err == nil {
				info, err = file.Stat()
			}
			return err
		})
		if err != nil {
			return fmt.Errorf("compact: %w", err)
		}
		failpoint.Hit("compact.built")
		shared := s.j.Shared()
		shared.Folding.Store(1)
		shared.Rewrites.Add(1)
		if err := os.Rename(temp, s.path); err != nil {
			return errors.Join(err, os.Remove(temp))
		}
		failpoint.Hit("compact.renamed")
		return errors.Join(s.resume(ctx), s.claim(info))
	})
}

// copyRows makes the empty file a bbolt file with f's rows, packed tightly.
func (f *boltFile) copyRows(ctx context.Context, file *os.File, progress Progress) error {
	db, err := bolt.Open(file.Name(), 0o600, &bolt.Options{PageSize: pageSize, NoSync: true, NoGrowSync: true, NoStatistics: true})
	if err != nil {
		return err
	}
	defer db.Close()
	tx, err := db.Begin(true)
	if err != nil {
		return err
	}
	defer func() {
		if tx != nil {
			_ = tx.Rollback()
		}
	}()
	var done, committed int64
	err = f.eachRow(ctx, func(bucket Bucket, key, sealed []byte) error {
		b, err := tx.CreateBucketIfNotExists([]byte(bucket))
		if err != nil {
			return err
		}
		b.FillPercent = 1
		if err := b.Put(key, sealed); err != nil {
			return err
		}
		if done += int64(len(key) + len(sealed) + elementSize); done-committed < copyStep {
			return nil
		}
		committed = done
		progress.report(done, f.tx.Size())
		if err = tx.Commit(); err == nil {
			tx, err = db.Begin(true)
		}
		return err
	})
	if err != nil {
		return withErrno(err)
	}
	err = f.tx.ForEach(func(name []byte, from *bolt.Bucket) error { // the marks, and the empty buckets
		b, err := tx.CreateBucketIfNotExists(name)
		if err != nil {
			return err
		}
		return b.SetSequence(from.Sequence())
	})
	if err == nil {
		err = tx.Commit()
	}
	if err == nil {
		progress.report(f.tx.Size(), f.tx.Size())
		err = file.Sync()
	}
	return withErrno(err)
}
