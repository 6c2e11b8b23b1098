package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// A checkpoint is due when the log is nearly full, and earlier if the index or
// the work of the checkpoint itself would grow too large: a body is in the log
// once, but bbolt gets a copy for each list that still needs it.
const (
	headroom = 64 << 10 // kept free for transactions of unknown size
	maxRuns  = 1 << 19
)

// full reports whether a checkpoint must come before a transaction of size bytes.
func (x *index) full(size int) bool {
	free := len(x.log) - int(x.at.Offset)
	// A transaction too large for an empty log spills, and makes its own checkpoint.
	if need := size + min(headroom, len(x.log)/8); need < len(x.log)-journal.LabelSize {
		return need > free || x.runs > maxRuns
	}
	return false
}

// checkpointDue is the cheap test, made before each transaction, of whether makeRoom
// needs to run.
func (s *Store) checkpointDue(size int) bool {
	x := &s.index
	return x.full(size) || x.volume > uint64(len(x.log)) || s.j.SyncFailed()
}

// makeRoom makes a checkpoint if one is really due. Unless drained is set, it may
// instead return readers that the caller should wait for first.
func (s *Store) makeRoom(ctx context.Context, size int, drained bool) (*drain, error) {
	x := &s.index
	if unread := x.backlog(s.j.Slots()); unread < uint64(len(x.log))/2 && !x.full(size) && !s.j.SyncFailed() {
		x.volume = 0
		return nil, nil
	}
	if !drained {
		if d := x.planDrain(); d != nil {
			return d, nil
		}
	}
	if t := journal.Now(); t-s.lastSweep > time.Second {
		s.lastSweep, s.tx.outcome.sweep = t, true
	}
	return nil, s.checkpoint(ctx, false)
}

// backlog returns the bytes in the log that lists still need.
func (x *index) backlog(slots []journal.Slot) (unread uint64) {
	for _, l := range x.bound {
		if l.name.isInbox() {
			l.followCursor(slots)
		}
		unread += l.tail.Off - max(l.head.Off, l.base.Off)
	}
	return unread
}

// Checkpoint runs [Store.Sweep] and then folds the whole journal into the database
// file.
func (s *Store) Checkpoint(ctx context.Context) error {
	if _, err := s.Sweep(ctx); err != nil {
		return err
	}
	return s.View(ctx, func(*Tx) error { return s.checkpoint(ctx, true) })
}

// checkpoint folds the index into bbolt and restarts the log. Unless forced, it
// leaves bbolt alone when the log holds only messages that have been read.
//
// Shared.Checkpointing is set throughout. If this process dies or fails, the next
// holder of the write lock finds it set and calls resumeCheckpoint.
func (s *Store) checkpoint(ctx context.Context, force bool) error {
	x, shared := &s.index, s.j.Shared()
	base := x.base
	shared.Checkpointing.Store(1)
	failpoint.Hit("checkpoint.begun")
	if force || x.durable || x.backlog(s.j.Slots()) > 0 {
		f, m, err := s.openToFold(ctx)
		if err == nil {
			defer f.Close()
			shared.Rewrites.Add(1)
			s.dropStaleView()
			m = m.Next()
			err = f.Commit(m, func() {
				for _, system := range s.systems {
					for _, name := range system.Buckets {
						f.Writer(name)
					}
				}
				x.fold(f, s.j.Slots())
			})
		}
		if err != nil {
			return fmt.Errorf("checkpoint: %w", err)
		}
		base = m.Stamp
		failpoint.Hit("checkpoint.folded")
	}
	s.moveBases(x.bound)
	return s.restart(base)
}

// openToFold opens the database file for writing, once it is safe to fold into it.
func (s *Store) openToFold(ctx context.Context) (*boltfile.File, boltfile.Meta, error) {
	// A record damaged since it was read would get a valid checksum in bbolt, so
	// verify the records again.
	if x := &s.index; x.durable && !x.checksumsValid() {
		x.epoch = 0
		return nil, boltfile.Meta{}, Corrupt("a record in the journal fails its checksum; close the database in every process and open it again to keep the earlier ones")
	}
	f, m, err := s.openCurrent(ctx, true)
	if reader := Owner(s.j.Shared().Reader.Load()); errors.Is(err, ErrBusy) && s.j.Alive(reader) {
		err = fmt.Errorf("%w; process %d is reading it", err, reader.PID())
	}
	if err != nil {
		return nil, m, err
	}
	// Sync the folder first. The process that renamed the database into place may have
	// died before doing so. Also, recovery accepts a torn meta page as the result of a
	// power loss only if it finds a journal.
	if err := s.j.SyncName(); err != nil {
		f.Close()
		return nil, m, err
	}
	return f, m, nil
}

// checksumsValid reports whether the records that x has read still pass their checksums.
func (x *index) checksumsValid() bool {
	log := x.log[:x.at.Offset]
	_, at, err := journal.ReadLabel(log)
	for ok := err == nil; ok; {
		_, ok = at.Next(log)
	}
	return at == x.at
}

// moveBases stores each inbox's tail in its slot, as the position at which the inbox's
// entries in the next log start.
func (s *Store) moveBases(lists []*List) {
	for _, l := range lists {
		if slot := l.name.liveSlot(s.j.Slots()); slot != nil && l.tail.Seq >= slot.BaseSeq.Load() {
			slot.BaseOff.Store(l.tail.Off)
			slot.BaseSeq.Store(l.tail.Seq)
		}
	}
	failpoint.Hit("checkpoint.based")
}

// restart ends a checkpoint: it empties the log, which then continues the state base.
func (s *Store) restart(base journal.Stamp) error {
	s.j.Restart(base)
	failpoint.Hit("checkpoint.restarted")
	s.j.Shared().Checkpointing.Store(0)
	_, err := s.catchUp()
	return err
}

// resumeCheckpoint finishes a checkpoint or a compaction that was interrupted. If the
// database file still has the stamp that the log continues, nothing was folded and the
// log stays. If the file has the next stamp, the fold was committed and the log is
// restarted.
func (s *Store) resumeCheckpoint(ctx context.Context) error {
	intact, err := s.catchUp()
	if err != nil {
		return err
	}
	f, m, err := s.openAny(ctx, false)
	if err != nil {
		return err
	}
	defer f.Close()
	if intact && m.Stamp != s.index.base && m.Previous != s.index.base {
		return s.markLost(replacedDatabase)
	}
	failpoint.Hit("resume.opened")
	if shared := s.j.Shared(); shared.Inode.Load() != boltfile.Inode(f.Info()) {
		if err := journal.SyncDir(s.path); err != nil {
			return err
		}
		shared.Inode.Store(boltfile.Inode(f.Info()))
	}
	if intact && m.Stamp == s.index.base {
		s.j.Shared().Checkpointing.Store(0)
		return nil
	}
	if intact {
		// The fold's commit may not have reached the disk, and may have included a
		// transaction too large for the log.
		if err := boltfile.SyncMetaPages(s.path); err != nil {
			return err
		}
		s.moveBases(append(readCatalog(f, inboxKind), s.index.bound...))
	}
	return s.restart(m.Stamp)
}
