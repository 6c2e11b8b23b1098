package store

import (
	"math"
	"time"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
)

// Counters is rlite.Counters.
type Counters struct {
	LockWaits          uint64
	LockWaitTime       time.Duration
	LockTimeouts       uint64
	Checkpoints        uint64
	CheckpointTime     time.Duration
	CheckpointFailures uint64
	Dropped, CutOffs   uint64
}

// Counters returns the present counts.
func (tx *Tx) Counters() Counters {
	s := tx.s.j.Statistics()
	return Counters{
		LockWaits: s.LockWaits.Load(), LockWaitTime: time.Duration(s.LockWaitNanos.Load()), LockTimeouts: s.LockTimeouts.Load(),
		Checkpoints: s.Checkpoints.Load(), CheckpointTime: time.Duration(s.CheckpointNanos.Load()),
		CheckpointFailures: s.CheckpointFailures.Load(), Dropped: s.Dropped.Load(), CutOffs: s.CutOffs.Load(),
	}
}

// CountCutOff counts a reader that is cut off for its full inbox. Like [Tx.Count], it is not
// rolled back.
func (tx *Tx) CountCutOff() { tx.s.j.Statistics().CutOffs.Add(1) }

// DiskFree returns the free bytes on the database's file system, or -1 if that does not say.
func (s *Store) DiskFree() int64 {
	if free := boltfile.DiskFree(s.path); free != math.MaxInt64 {
		return free
	}
	return -1
}
