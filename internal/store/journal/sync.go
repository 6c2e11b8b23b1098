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

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/sys/suspend"
)

// syncLockTimeout bounds the wait for another process's sync, since that process may
// be stopped. After it, the caller syncs without the lock.
const syncLockTimeout = 100 * time.Millisecond

// WantSync asks that the log up to m reach the disk soon, whichever process gets
// to it. The caller holds the write lock.
func (j *Journal) WantSync(m Mark) { j.header.wanted.Store(uint64(m)) }

// SyncWanted does what [Journal.WantSync] asked for.
func (j *Journal) SyncWanted() error { return j.Sync(Mark(j.header.wanted.Load())) }

// SyncFailed reports whether a sync of a segment in the chain has failed. The kernel
// then forgets which pages are unwritten, so only a checkpoint can save them.
func (j *Journal) SyncFailed() bool { return j.header.syncFailed.Load() != 0 }

// forgetFailedSync ends SyncFailed once all the segments concerned have left the chain.
func (j *Journal) forgetFailedSync() {
	if failed := Mark(j.header.syncFailed.Load()); failed != 0 && len(j.Chain(failed)) == 0 {
		j.header.syncFailed.CompareAndSwap(uint64(failed), 0)
	}
}

// forgetSyncsBefore moves the sync marks up to the oldest segment of the chain, so that
// they never fall far enough behind for a Seq to wrap. The caller holds the write lock.
func (j *Journal) forgetSyncsBefore(oldest Seq) {
	h := j.header
	if synced := h.synced.Load(); Mark(synced).Seq().Before(oldest) {
		h.synced.CompareAndSwap(synced, uint64(mark(oldest, 0)))
	}
	if Mark(h.wanted.Load()).Seq().Before(oldest) {
		h.wanted.Store(0)
	}
}

// Sync returns once the chain up to m is on disk. Callers that overlap, in any
// process, share one write.
func (j *Journal) Sync(m Mark) error {
	h := j.header
	done := func() bool { return m == 0 || j.file == nil || !Mark(h.synced.Load()).before(m) }
	if done() {
		return nil
	}
	suspend.Syncing.Enter()
	defer suspend.Syncing.Leave()
	if locked, _ := j.acquire(context.Background(), &h.sync, j.syncQueue, 0, syncLockTimeout, done); locked {
		defer h.sync.wake(math.MaxInt32)
		defer h.sync.release(j.self)
	}
	if done() {
		return nil
	}
	from, to := Mark(h.synced.Load()), j.Tail()
	if to == 0 {
		return dberr.ErrClosed
	}
	if j.forgetFailedSync(); j.SyncFailed() {
		return fmt.Errorf("sync %s: an earlier sync failed: %w", j.path, syscall.Errno(h.syncErrno.Load()))
	}
	if err := j.flush(from, to); err != nil {
		errno := syscall.EIO
		errors.As(err, &errno)
		h.syncErrno.Store(uint32(errno))
		h.syncFailed.Store(uint64(j.Tail()))
		return fmt.Errorf("sync %s: %w", j.path, err)
	}
	h.synced.CompareAndSwap(uint64(from), uint64(to))
	return nil
}

// flush syncs the records between two marks. It leaves out the sealed segments that hold
// only messages for inboxes, which recovery does not need. A segment that has left the
// chain is either one of those, or safe in the database file.
func (j *Journal) flush(from, to Mark) error {
	for _, s := range j.Chain(to) {
		var start uint32
		if s.Seq == from.Seq() {
			start = from.Offset()
		}
		if s.Seq.Before(from.Seq()) || start >= s.End || s.Sealed && !s.Durable {
			continue
		}
		if err := j.syncBytes(s.extent.offset()+int64(start), s.extent.offset()+int64(s.End)); err != nil {
			return err
		}
	}
	return nil
}

// syncBytes syncs a range of the file.
func (j *Journal) syncBytes(start, end int64) error {
	if j.file == nil {
		return nil
	}
	if err := failpoint.Err("journal.sync"); err != nil {
		return err
	}
	defer failpoint.Hit("journal.synced")
	if j.header.onDisk.Load() == sizeOnDisk|nameOnDisk {
		page := int64(os.Getpagesize())
		return syncRange(j.file, j.mapping[start/page*page:end])
	}
	if err := j.file.Sync(); err != nil {
		return err
	}
	j.header.onDisk.Or(sizeOnDisk)
	return j.SyncName()
}

const sizeOnDisk, nameOnDisk = 1, 2

// SyncFile syncs the whole file. It is for recovery, before the file is mapped.
func (j *Journal) SyncFile() error { return j.file.Sync() }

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
