package journal

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// syncLockTimeout bounds the wait for another process's sync, since that process may
// be stopped. After it, the caller syncs without the lock.
const syncLockTimeout = 100 * time.Millisecond

// WantSync asks that the log up to m reach the disk soon, whichever process gets
// to it. The caller holds the write lock.
func (j *Journal) WantSync(m Mark) { j.header.wanted.Store(uint64(m)) }

// SyncWanted does what [Journal.WantSync] asked for.
func (j *Journal) SyncWanted() error { return j.Sync(Mark(j.header.wanted.Load())) }

// SyncFailed reports whether a sync of the current log has failed. The kernel
// then forgets which pages are unwritten, so only a checkpoint can save them.
func (j *Journal) SyncFailed() bool { return j.header.syncFailed.Load() == j.header.epoch.Load() }

// Sync returns once the log up to m is on disk. Callers that overlap, in any
// process, share one write.
func (j *Journal) Sync(m Mark) error {
	h := j.header
	// A log is restarted only when nothing in it is needed any more.
	done := func() bool {
		synced := Mark(h.synced.Load())
		return m == 0 || h.epoch.Load() != m.Epoch() || synced.Epoch() == m.Epoch() && synced >= m
	}
	if done() {
		return nil
	}
	if locked, _ := j.acquire(context.Background(), &h.sync, j.syncQueue, 0, syncLockTimeout, done); locked {
		defer j.release(&h.sync, math.MaxInt32)
	}
	if done() {
		return nil
	}
	from, to := Mark(h.synced.Load()), j.Tail()
	start := from.Offset()
	if from.Epoch() != to.Epoch() {
		start = 0
	}
	if err := j.flush(min(start, to.Offset()), to.Offset()); err != nil {
		errno := syscall.EIO
		errors.As(err, &errno)
		h.syncErrno.Store(uint32(errno))
		h.syncFailed.Store(to.Epoch())
		return fmt.Errorf("sync %s: %w", j.path, err)
	}
	h.synced.CompareAndSwap(uint64(from), uint64(to))
	return nil
}

func (j *Journal) flush(start, end uint32) error {
	if j.SyncFailed() {
		return fmt.Errorf("an earlier sync failed: %w", syscall.Errno(j.header.syncErrno.Load()))
	}
	if err := failpoint.Err("journal.sync"); err != nil {
		return err
	}
	defer failpoint.Hit("journal.synced")
	if j.header.onDisk.Load() == sizeOnDisk|nameOnDisk {
		page := uint32(os.Getpagesize())
		return syncRange(j.file, j.mapping[(HeaderSize+start)/page*page:HeaderSize+end])
	}
	if err := j.file.Sync(); err != nil {
		return err
	}
	j.header.onDisk.Or(sizeOnDisk)
	return j.SyncName()
}

const sizeOnDisk, nameOnDisk = 1, 2

// SyncName syncs the journal's folder, unless that has been done since Format.
func (j *Journal) SyncName() error {
	if j.header.onDisk.Load()&nameOnDisk != 0 {
		return nil
	}
	if err := SyncDir(j.path); err != nil {
		return err
	}
	j.header.onDisk.Or(nameOnDisk)
	return nil
}

// SyncDir makes the directory entry of path durable.
func SyncDir(path string) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}
