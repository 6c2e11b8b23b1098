package store

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// A Tx is a transaction. It has the database to itself and sees its own writes.
//
// Its methods return no errors: one that fails ends the transaction on the spot,
// and Update returns the cause. The slices and lists that it returns are valid
// until the transaction ends, and slices must not be changed.
type Tx struct {
	s   *Store
	ctx context.Context

	// Operations are written straight into the log past its tail, and applied to
	// the index at once. end is where they end, or 0 if there are none.
	end     uint32
	spilled bool // the operations outgrew the log, and the index reads a copy on the heap
	durable bool // the operations change more than inboxes, so they need a sync

	changed    []Bucket
	fanouts    []*Fanout
	events     []Event
	caps       []inboxCap
	outcome    outcome
	scratch    []byte
	privateLog privateLog
}

// An outcome is what a transaction leaves to be done outside the lock.
type outcome struct {
	sync    journal.Mark
	wakeups *wake.Batch
	sweep   bool
	wait    *wake.Waiter
	drain   *drain // readers to wait for first; the transaction has not run
}

// Update runs fn as one transaction, which commits unless fn returns an error.
// An error after a write costs a replay of the log, so fn checks first and then
// writes. fn runs again after a [Tx.Wait], and may after a [Tx.NextID].
func (s *Store) Update(ctx context.Context, fn func(*Tx) error) error {
	return s.UpdateSized(ctx, 0, fn)
}

// View is Update for a transaction that only reads. It needs no room in the
// journal, so it works on a full disk.
func (s *Store) View(ctx context.Context, fn func(*Tx) error) error {
	return s.UpdateSized(ctx, noRoom, fn)
}

// noRoom is the size of a transaction that needs no room in the log, and so never
// starts a checkpoint to make some.
const noRoom = -1

// UpdateSized is Update for a transaction that will write about size bytes. One
// that outgrows the log still commits, but at the price of a write to bbolt.
func (s *Store) UpdateSized(ctx context.Context, size int, fn func(*Tx) error) error {
	for {
		if err := s.run(ctx, size, fn); err == nil {
			return nil
		} else if !errors.Is(err, errNeedIDs) {
			return s.ExplainLoss(ctx, err)
		}
		if err := s.reserveIDs(ctx); err != nil {
			return err
		}
	}
}

// run runs fn until it commits without a wait, and does the work that each attempt
// leaves for after the unlock. It returns any abort as an error, errNeedIDs included.
func (s *Store) run(ctx context.Context, size int, fn func(*Tx) error) (err error) {
	defer s.catch(&err, debug.SetPanicOnFault(true))
	for drained := false; ; {
		if err := ctx.Err(); err != nil {
			return err
		}
		var out outcome
		if err := s.attempt(ctx, size, drained, fn, &out); err != nil {
			return err
		}
		if drained = out.drain != nil; drained {
			out.drain.wait(ctx)
			continue
		}
		if out.wakeups != nil {
			s.hub.Wake(out.wakeups)
		}
		if out.sync != 0 {
			if err := s.j.Sync(out.sync); err != nil {
				return fmt.Errorf("committed, but not safe from a power loss: %w", err)
			}
		}
		if out.sweep {
			_, _ = s.Sweep(ctx) // the next checkpoint tries again
		}
		if out.wait == nil {
			return nil
		}
		if err := s.await(ctx, out.wait); err != nil {
			return err
		}
	}
}

// attempt takes the write lock, makes a checkpoint if one is due, runs fn once and
// commits. drained says that the caller has just waited for the readers.
func (s *Store) attempt(ctx context.Context, size int, drained bool, fn func(*Tx) error, out *outcome) error {
	if err := s.j.Lock(ctx); err != nil {
		return err
	}
	s.mu.Lock()
	tx := &s.tx
	defer tx.finish()
	tx.ctx = ctx
	if err := s.begin(ctx); err != nil {
		return err
	}
	if size != noRoom && s.checkpointDue(size) {
		if d, err := s.makeRoom(ctx, size, drained); d != nil || err != nil {
			out.drain = d
			return err
		}
	}
	if err := fn(tx); err != nil && !errors.Is(err, errWait) {
		return err
	}
	if err := tx.commit(); err != nil {
		return err
	}
	*out = tx.outcome
	return nil
}

// begin brings the index up to date, after finishing any interrupted checkpoint.
func (s *Store) begin(ctx context.Context) error {
	if err := s.usable(); err != nil {
		return err
	}
	if s.j.Shared().Checkpointing.Load() != 0 {
		if err := s.resumeCheckpoint(ctx); err != nil {
			return err
		}
	}
	ok, err := s.catchUp()
	if !ok && err == nil {
		return Corrupt("%v", journal.ErrHeader)
	}
	return err
}

// finish rolls back whatever was not committed, and unlocks.
func (tx *Tx) finish() {
	s := tx.s
	defer s.j.Unlock()
	defer s.mu.Unlock()
	rolledBack, changed := tx.end != 0, tx.changed
	clear(tx.fanouts)
	tx.ctx, tx.end, tx.spilled, tx.durable, tx.outcome = nil, 0, false, false, outcome{}
	tx.changed, tx.fanouts, tx.events, tx.caps = tx.changed[:0], tx.fanouts[:0], tx.events[:0], tx.caps[:0]
	if cap(tx.scratch) > 1<<20 {
		tx.scratch = nil
	}
	if rolledBack {
		s.index.epoch = 0
		for _, bucket := range changed { // a cache may have seen the writes
			tx.version(bucket).Add(1)
		}
	}
}

// reserve returns an empty slice at the end of the transaction, with room for
// an operation of size bytes and a few numbers.
func (tx *Tx) reserve(size int) []byte {
	x := &tx.s.index
	start := int(tx.end)
	if start == 0 {
		if start = int(x.at.Offset) + journal.RecordHeader; tx.s.opts.SyncAlways {
			tx.privateLog.open(x)
		}
	}
	need := start + size + opOverhead
	if need > len(x.log) {
		tx.spill(start, need)
	}
	tx.end = uint32(start)
	return x.log[start:start:need]
}

// opOverhead is enough for the code, lengths and numbers of any operation.
const opOverhead = 64

// spill moves a transaction that has outgrown the log to a larger copy on the heap.
// Such a transaction commits by a checkpoint.
func (tx *Tx) spill(start, need int) {
	dberr.Must(CheckTransaction(need))
	x := &tx.s.index
	log := make([]byte, min(max(need+1<<16, 2*len(x.log)), maxTransaction))
	copy(log, x.log[:min(start, len(x.log))])
	x.log, tx.spilled = log, true
}

// emit applies an operation that was appended to the result of reserve.
func (tx *Tx) emit(op []byte) {
	start := tx.end
	tx.end += uint32(len(op))
	if !tx.s.index.apply(start, tx.end) {
		dberr.Must(Corrupt("operation %d contradicts the stored data", op[0]))
	}
	tx.s.index.flushPending()
}

// commit makes the operations visible to other handles, and collects the sleepers to
// wake after the unlock.
func (tx *Tx) commit() error {
	s := tx.s
	if tx.end != 0 {
		if err := failpoint.Err("commit.written"); err != nil {
			return err
		}
		if tx.spilled {
			if err := s.checkpoint(tx.ctx, true); err != nil {
				return err
			}
		} else if s.opts.SyncAlways {
			mark, err := s.j.CommitFrom(s.index.log, &s.index.at, tx.end)
			if err != nil {
				return err
			}
			s.j.WantSync(mark)
			s.index.log, tx.outcome.sync = s.j.Log(), mark
		} else if mark := s.j.Commit(&s.index.at, tx.end); tx.durable {
			s.j.WantSync(mark)
		}
		tx.end = 0
		failpoint.Hit("commit.done")
	}
	// A sleeper sets its flag and then checks for data. Reading the flags only after
	// the commit therefore misses no sleeper.
	for _, f := range tx.fanouts {
		for _, in := range f.inboxes {
			if in.slot.Asleep.Load() != 0 && in.slot.Asleep.Swap(0) != 0 {
				tx.outcome.wakeups = tx.outcome.wakeups.Add(in.addr.Slot)
			}
		}
	}
	for _, event := range tx.events {
		tx.outcome.wakeups = s.hub.Collect(event, tx.outcome.wakeups)
	}
	if len(tx.caps) > 0 {
		tx.applyCaps()
	}
	return nil
}

// Large reports whether the transaction has written more than 64 MiB, so that the
// caller should leave further work to another one. A transaction holds at most 2 GiB,
// all in memory.
func (tx *Tx) Large() bool { return tx.end > tx.s.index.at.Offset+largeTransaction }

// Count adds n to a counter that all processes share, and returns the total. It
// is a statistic: it is not rolled back, and starts again when all have closed.
func (tx *Tx) Count(n uint64) uint64 {
	counters := tx.s.j.Counters()
	counters.Count += n
	return counters.Count
}

func appendOnce[T comparable](set []T, v T) []T {
	// Only the latest few are searched: a repeat costs little.
	if slices.Contains(set[max(0, len(set)-8):], v) {
		return set
	}
	return append(set, v)
}

// Commit commits what the transaction has written so far, and keeps the lock. A caller
// can then update a cache of its own writes before any other transaction reads that
// cache. Slices and lists obtained earlier are no longer valid. After Commit, the
// function given to Update must return nil or a [Tx.Wait]; any other error would drop
// the wake-ups for its notifications.
func (tx *Tx) Commit() { dberr.Must(tx.commit()) }
