package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/fold"
	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// A checkpoint folds sealed segments into the database file while transactions go on. It
// takes the write lock only for a moment before each commit of bbolt, and at its end.
//
// A commit of bbolt never overwrites a page of the state before it, but may overwrite those
// of the state before that. Transactions read the file only under the write lock, and move
// to its latest state whenever Shared.Rewrites has changed. So incrementing Rewrites under
// the lock, before each commit, is all that keeps them safe.
//
// A checkpoint that fails, or whose process dies, leaves Shared.Unfinished and Shared.Pinned
// set. The next one syncs the file, and folds at least the same segments again.

// A fileWriter is the holder of the checkpoint lock.
type fileWriter struct {
	s    *Store
	mode boltfile.Mode
	file *boltfile.File // opened when first needed
	meta boltfile.Meta

	snapshot    bool  // one is open, which keeps freed pages from being used again
	wantFree    int64 // in addition to what others ask for
	moreGarbage bool
	// sweepDue means that a checkpoint was made for lack of room. One that a caller has asked
	// for starts no sweep, which would go on after that call has returned.
	sweepDue bool
}

// A checkpointPlan is what one checkpoint is to do.
type checkpointPlan struct {
	segments   []journal.Segment
	request    uint64 // the Shared.Requested that it fulfils
	full       bool
	wantFree   int64
	unfinished bool // an earlier checkpoint began and never ended
}

// segmentsPerCheckpoint keeps short the wait of a writer for the next segments to be freed.
const segmentsPerCheckpoint = 2

// checkpoint folds the oldest sealed segments, or all of them if that has been requested.
func (w *fileWriter) checkpoint(ctx context.Context) error {
	plan, err := w.plan(ctx)
	if plan == nil || err != nil {
		return err
	}
	start := journal.Now()
	err = w.carryOut(ctx, plan)
	w.s.j.CountCheckpoint(start, err)
	return err
}

func (w *fileWriter) carryOut(ctx context.Context, plan *checkpointPlan) error {
	failpoint.Hit("checkpoint.begun")
	if err := w.fold(ctx, plan); err != nil {
		return fmt.Errorf("checkpoint: %w", err)
	}
	failpoint.Hit("checkpoint.folded")
	w.sweepDue = w.sweepDue || !plan.full || plan.wantFree > 0
	return w.announce(ctx, plan)
}

// plan returns nil if there turns out to be nothing to write.
func (w *fileWriter) plan(ctx context.Context) (plan *checkpointPlan, err error) {
	s, shared := w.s, w.s.j.Shared()
	var last journal.Seq // of the segments whose readers have had their time
	for drained := false; ; drained = true {
		var d *drain
		err := s.locked(ctx, func(*Tx) error {
			if why := lossReason(shared.Lost.Load()); why != 0 && why != lostJournal {
				return s.lossError(why)
			}
			s.index.ReleaseRead()
			p := checkpointPlan{segments: s.sealedSegments(), request: shared.Requested.Load(), unfinished: shared.Unfinished.Load() != 0}
			p.full = p.request != shared.Completed.Load() || w.wantFree > 0
			if !p.full && !p.unfinished {
				if len(p.segments) == 0 || drained && last.Before(p.segments[0].Seq) {
					return nil
				}
				if !drained {
					if last, d = p.segments[len(p.segments)-1].Seq, s.planDrain(false); d != nil {
						return nil
					}
				}
				if shared.DiskFull.Load() == 0 { // otherwise a later deletion may be what makes room
					p.segments = p.segments[:min(len(p.segments), segmentsPerCheckpoint)]
				}
			}
			if n := len(p.segments); n > 0 {
				shared.Pinned.Store(uint64(p.segments[n-1].EndMark()))
			}
			shared.Unfinished.Store(1)
			p.wantFree, plan = max(shared.WantFree.Load(), w.wantFree), &p
			return nil
		})
		if d == nil || err != nil {
			return plan, err
		}
		d.wait(ctx)
	}
}

// open opens the database file for writing, unless it is open. If an earlier checkpoint is
// unfinished, it first makes sure that what that one wrote is on disk.
func (w *fileWriter) open(ctx context.Context, unfinished bool) (err error) {
	s := w.s
	if w.file == nil {
		if w.file, w.meta, err = s.openCurrent(ctx, w.mode); err != nil {
			return err
		}
	}
	if unfinished {
		failpoint.Hit("checkpoint.resuming")
		if err := errors.Join(boltfile.SyncMetaPages(s.path), journal.SyncDir(s.path)); err != nil {
			return err
		}
		w.meta, err = w.file.ReadMeta()
	}
	return err
}

func (w *fileWriter) close() { w.file.Close() }

func (w *fileWriter) fold(ctx context.Context, plan *checkpointPlan) error {
	s := w.s
	job := fold.Job{
		Journal: s.j.ID(), Slots: s.j.Slots(), Buckets: s.buckets(),
		OneCommit: s.j.SyncFailed(), Always: plan.full && plan.wantFree == 0, WantFree: plan.wantFree,
	}
	// The records are read afresh. Damage to one since this handle last read it would
	// otherwise get a new checksum in the database file.
	job.Index = index.New(nil, index.Host{})
	for _, seg := range plan.segments {
		stamp, err := loadSegment(job.Index, seg.Log[:seg.End])
		if err != nil {
			return err
		}
		if seg.Durable {
			job.Stamp = stamp
		}
	}
	if err := w.open(ctx, plan.unfinished); err != nil {
		return err
	}
	// Recovery takes a torn meta page for a power loss only if it finds a journal.
	if err := s.j.SyncName(); err != nil {
		return err
	}
	job.File, job.Meta = w.file, w.meta
	job.BeforeCommit = func(partial bool) error {
		if s.j.Shared().Progress.Add(1); partial {
			return s.j.Sync(journal.Mark(s.j.Shared().Pinned.Load()))
		}
		return s.locked(ctx, func(*Tx) error {
			s.j.Shared().Rewrites.Add(1)
			return nil
		})
	}
	err := job.Run(ctx)
	w.meta, w.moreGarbage = job.Meta, job.MoreGarbage
	return err
}

// loadSegment adds to x a segment whose records end where log does, and returns the stamp
// after it.
func loadSegment(x *index.Index, log []byte) (journal.Stamp, error) {
	label, first, err := journal.ReadLabel(log)
	if err != nil {
		return journal.Stamp{}, Corrupt("%v", err)
	}
	end, _, err := x.Load(index.Frozen{Log: log, First: first})
	if err == nil && int(end.Offset) != len(log) {
		err = index.DamagedRecord(end.Offset)
	}
	return label.StampAt(end), err
}

// announce tells all handles the file's new state, and releases the segments that it holds.
func (w *fileWriter) announce(ctx context.Context, plan *checkpointPlan) error {
	s, shared := w.s, w.s.j.Shared()
	state, err := describeFile(w.file, w.meta)
	if err != nil {
		return err
	}
	if w.snapshot {
		state.free = 0
	}
	w.file.DropPages()
	ctx = context.WithoutCancel(ctx) // or the next checkpoint would have to do it all again
	err = s.locked(ctx, func(*Tx) error {
		state.publish(shared)
		failpoint.Hit("checkpoint.announced")
		if n := len(plan.segments); n > 0 {
			s.index.ReleaseThrough(plan.segments[n-1].Seq)
		}
		shared.Pinned.Store(0)
		shared.Unfinished.Store(0)
		if plan.full {
			shared.WantFree.CompareAndSwap(plan.wantFree, 0)
			shared.Completed.Store(plan.request)
		}
		shared.Progress.Add(1)
		return nil
	})
	if err == nil {
		_ = s.allocate(ctx, 0) // refills the reserve; a transaction that needs the room reports a failure
	}
	return err
}

// A fileState is what all handles are told about the database file.
type fileState struct {
	meta       boltfile.Meta
	inode      uint64
	used, free int64
}

func describeFile(f *boltfile.File, m boltfile.Meta) (fileState, error) {
	_, usable, err := f.FreeBytes()
	return fileState{meta: m, inode: boltfile.Inode(f.Info()), used: f.Size(), free: usable}, err
}

// publish stores the state in the journal. The caller holds the write lock, or is alone.
func (state fileState) publish(shared *journal.Shared) {
	if shared.Inode.Load() != state.inode {
		shared.Allocated.Store(0)
		shared.Inode.Store(state.inode)
	}
	shared.NextInode.Store(0)
	shared.Rewrites.Add(1)
	shared.Generation.Store(state.meta.Generation)
	shared.Salt.Store(state.meta.Salt)
	shared.Used.Store(state.used)
	shared.Free.Store(state.free)
}

// buckets returns the buckets that the systems want to exist.
func (s *Store) buckets() (names []Bucket) {
	for _, system := range s.registered() {
		names = append(names, system.Buckets...)
	}
	return names
}
