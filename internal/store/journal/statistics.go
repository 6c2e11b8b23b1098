package journal

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// Statistics count, for all processes, events that an uncontended commit does not meet. They last
// as long as the file is open in some process.
type Statistics struct {
	// These two come first, to be in the cache line of the write lock, which a waiter has just taken.
	LockWaits, LockWaitNanos atomic.Uint64
	LockTimeouts             atomic.Uint64

	Checkpoints, CheckpointNanos, CheckpointFailures atomic.Uint64

	Dropped, CutOffs atomic.Uint64 // entries of full inboxes; readers of full inboxes
}

// Statistics returns the statistics.
func (j *Journal) Statistics() *Statistics { return &j.header.stats }

// countLockWait counts a wait for the write lock that began at start, and has just ended with err.
func (j *Journal) countLockWait(start time.Duration, err error) {
	stats := &j.header.stats
	stats.LockWaits.Add(1)
	stats.LockWaitNanos.Add(uint64(Now() - start))
	if err != nil && errors.Is(err, dberr.ErrBusy) {
		stats.LockTimeouts.Add(1)
	}
}

// CountCheckpoint counts a checkpoint that began at start, and has just ended with err. One that
// its caller gave up is neither a success nor a failure.
func (j *Journal) CountCheckpoint(start time.Duration, err error) {
	switch stats := &j.header.stats; {
	case err == nil:
		stats.Checkpoints.Add(1)
		stats.CheckpointNanos.Add(uint64(Now() - start))
	case !errors.Is(err, context.Canceled) && !errors.Is(err, context.DeadlineExceeded):
		stats.CheckpointFailures.Add(1)
	}
}
