package store

import (
	"context"
	"errors"
	"math"
	"runtime"
	"runtime/debug"
	"time"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// A Tx is a transaction. It has the database to itself and sees its own writes.
//
// Most of its methods return no errors: one that fails ends the transaction on the spot,
// and Update returns the cause. The slices and lists that it returns are valid until the
// transaction ends, and slices must not be changed.
type Tx struct {
	*index.Tx
	s   *Store
	ctx context.Context

	room    roomRequest
	started time.Duration // when OverBudget was first called, or 0
	fanouts []*Fanout
	events  []Event
	turns   []Event // for NotifyOne
	caps    []inboxCap
	outcome outcome
}

// An outcome is what an attempt at a transaction leaves to be done outside the lock.
type outcome struct {
	sync  journal.Mark
	wakes *wake.Batch
	next  step
	wait  *wake.Waiter // for stepWait
	drain *drain       // for stepDrain
}

// A step is what has to happen before the transaction's function runs again.
type step uint8

const (
	stepNone  step = iota // it is done
	stepAgain             // nothing
	stepWait
	stepCatchUp
	stepDrain
	stepAllocate
	stepCheckpoint
	stepBackPressure
)

// errAgain is what the methods of [Tx] return that have the function run again.
var errAgain = errors.New("the transaction is to run again")

// Update runs fn as one transaction, which commits unless fn returns an error. An error
// after a write costs a replay of the journal, so fn checks first and then writes.
//
// fn holds the write lock, so its work must be small: see [Tx.OverBudget]. It runs again
// when it returns the result of [Tx.Wait], [Tx.Continue], [Tx.Admit] or [Tx.Reserve], and
// may after a [Tx.NextID].
//
// Update is for consuming and deleting, and so works on a full disk. A transaction that
// adds data calls [Tx.Admit] first, or is run by [Store.Add].
func (s *Store) Update(ctx context.Context, fn func(*Tx) error) error {
	return s.transact(ctx, roomRequest{wanted: true}, fn)
}

// Add is Update for a transaction that adds about size bytes of data.
func (s *Store) Add(ctx context.Context, size int, fn func(*Tx) error) error {
	return s.transact(ctx, roomRequest{wanted: true, adds: true, size: size}, fn)
}

// View is Update for a transaction that seldom writes, and then little. It does not wait
// for room in the journal.
func (s *Store) View(ctx context.Context, fn func(*Tx) error) error {
	return s.transact(ctx, roomRequest{}, fn)
}

func (s *Store) transact(ctx context.Context, room roomRequest, fn func(*Tx) error) error {
	if s.reader != nil {
		return s.reader.transact(ctx, room, fn)
	}
	for {
		if err := s.run(ctx, room, fn); err == nil {
			return nil
		} else if !errors.Is(err, errNeedIDs) {
			return s.ExplainLoss(ctx, err)
		}
		if err := s.reserveIDs(ctx); err != nil {
			return err
		}
	}
}

// run makes attempts at a transaction until one needs nothing more. It turns an abort into
// an error.
func (s *Store) run(ctx context.Context, room roomRequest, fn func(*Tx) error) (err error) {
	defer s.catch(&err, debug.SetPanicOnFault(true))
	return s.runUncaught(ctx, room, fn)
}

func (s *Store) runUncaught(ctx context.Context, room roomRequest, fn func(*Tx) error) error {
	var waited *wake.Waiter
	err := s.runSteps(ctx, room, fn, &waited)
	if err != nil && waited != nil {
		s.hub.PassOn(waited)
	}
	return err
}

// runSteps alternates attempts with the steps that they ask for, and notes the last wait.
func (s *Store) runSteps(ctx context.Context, room roomRequest, fn func(*Tx) error, waited **wake.Waiter) error {
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		var out outcome
		if err := s.attempt(ctx, &room, fn, &out); err != nil {
			return err
		}
		err := s.wakeAndSync(out.wakes, out.sync)
		if err != nil && out.next != stepNone {
			return Unfinished(err)
		} else if err != nil {
			return err
		}
		switch out.next {
		case stepNone:
			return nil
		case stepAgain:
		case stepWait:
			*waited = out.wait
			err = s.await(ctx, out.wait)
		case stepCatchUp:
			s.mu.Lock()
			err = s.catchUpAndUnlock(nil)
		case stepDrain:
			out.drain.wait(ctx)
		default:
			err = s.waitForRoom(ctx, &room, out.next)
		}
		if err != nil {
			return err
		}
	}
}

// wakeAndSync does what follows a commit, once the lock is released.
func (s *Store) wakeAndSync(wakes *wake.Batch, sync journal.Mark) error {
	if wakes != nil {
		s.hub.Wake(wakes)
	}
	if sync != 0 {
		failpoint.Hit("commit.unlocked")
		if err := s.j.Sync(sync); err != nil && !s.syncedByClose.Load() {
			return unsyncedError{err}
		}
	}
	return nil
}

// attempt takes the write lock and runs fn, unless something else has to happen first.
func (s *Store) attempt(ctx context.Context, room *roomRequest, fn func(*Tx) error, out *outcome) error {
	if err := s.j.Lock(ctx); err != nil {
		return err
	}
	s.mu.Lock()
	tx := &s.tx
	defer tx.finish()
	tx.ctx = ctx
	if err := s.usable(); err != nil && (!room.internal || s.j.Closed()) {
		return err
	}
	if current, err := s.catchUpLocked(room); !current {
		out.next = stepCatchUp
		return err
	}
	if room.wanted && !s.hasRoom(room.size, room.adds) {
		if err := s.makeRoom(room, out); err != nil || out.next != stepNone {
			return err
		}
	}
	if !room.wanted && !room.internal {
		s.sealIfCramped()
	}
	tx.room = *room
	if err := fn(tx); err != nil && !errors.Is(err, errAgain) {
		return err
	}
	if err := tx.commit(); err != nil {
		return err
	}
	if *out = tx.outcome; out.next != stepNone {
		*room = roomRequest{wanted: tx.room.wanted, adds: tx.room.adds, plain: tx.room.plain, size: tx.room.size, internal: room.internal}
	}
	return nil
}

// How much of the journal a handle replays at a time, under the write lock or under s.mu.
const replaySlice = 128 << 10

// maxLags is how often a transaction lets go of the write lock to catch up. After that,
// other writers must be faster than its replay, and it finishes under the lock.
const maxLags = 16

func (s *Store) catchUpLocked(room *roomRequest) (current bool, err error) {
	if current, err = s.index.CatchUp(replaySlice); current || err != nil {
		return current, err
	}
	if room.lags++; room.lags <= maxLags {
		return false, nil
	}
	if current, err = s.index.CatchUp(math.MaxInt32); !current && err == nil {
		err = Corrupt("%v", journal.ErrHeader)
	}
	return current, err
}

// catchUpAndUnlock brings the index up to the tail without the write lock, and then calls
// use unless that is nil. The caller holds s.mu, which is released between slices and at
// the end.
func (s *Store) catchUpAndUnlock(use func()) error {
	defer s.mu.Unlock()
	for !s.j.Closed() {
		if current, err := s.index.CatchUp(replaySlice); err != nil {
			return err
		} else if current {
			if use != nil {
				use()
			}
			return nil
		}
		s.mu.Unlock()
		runtime.Gosched() // a transaction of this handle may be waiting, with the write lock
		s.mu.Lock()
	}
	return *s.ended.Load()
}

// finish rolls back whatever was not committed, and unlocks.
func (tx *Tx) finish() {
	s := tx.s
	defer s.j.Unlock()
	defer s.mu.Unlock()
	clear(tx.fanouts)
	tx.ctx, tx.started, tx.outcome = nil, 0, outcome{}
	tx.fanouts, tx.events, tx.turns, tx.caps = tx.fanouts[:0], tx.events[:0], tx.turns[:0], tx.caps[:0]
	if !s.j.Closed() {
		s.index.End()
	}
}

// commit commits the operations so far, and notes whom to wake.
func (tx *Tx) commit() error {
	s := tx.s
	tail, durable, err := s.index.Commit()
	if err != nil {
		return err
	}
	if tail != 0 {
		s.hub.NoteCommit()
	}
	if tail != 0 && (durable || s.opts.SyncAlways) {
		if s.j.WantSync(tail); s.opts.SyncAlways {
			tx.outcome.sync = tail
		} else if s.skipping.Load() {
			s.resumeTicks()
		}
	}
	for _, f := range tx.fanouts {
		tx.outcome.wakes = f.collectSleepers(tx.outcome.wakes)
	}
	for _, event := range tx.events {
		tx.outcome.wakes = s.hub.Collect(event, tx.outcome.wakes)
	}
	for _, event := range tx.turns {
		tx.outcome.wakes = s.hub.CollectOne(event, tx.outcome.wakes)
	}
	tx.turns = tx.turns[:0]
	if len(tx.caps) > 0 {
		tx.applyCaps()
	}
	return nil
}

// Commit commits what the transaction has written so far, and keeps the lock. It
// lets a cache that follows the transaction's own writes learn that they stand,
// before any other transaction can read it. After it, the function given to Update must
// not fail, or those whom it notified would not be woken.
func (tx *Tx) Commit() { dberr.Must(tx.commit()) }

// The work that one transaction may do before it should let others have the lock.
const (
	sliceTime  = time.Millisecond
	sliceBytes = 256 << 10
)

// OverBudget reports whether the transaction has done as much as one should. A loop whose
// length depends on the data asks before each round, and leaves the rest to a later
// transaction, usually through [Tx.Continue]. The first answer is always no, so that
// every transaction makes progress.
func (tx *Tx) OverBudget() bool {
	now := journal.Now()
	if tx.started == 0 {
		tx.started = now
		return false
	}
	// A small segment grows to fit a transaction, unless the disk is full.
	s := tx.s
	return now-tx.started > sliceTime || tx.Written() > sliceBytes || s.index.Volume() > 16*sliceBytes ||
		s.index.NearlyFull() && (s.j.SegmentSize() > 4*sliceBytes || s.j.Shared().DiskFull.Load() != 0)
}

// Continue returns a special error. When the function given to Update returns it, the
// transaction commits, lets whoever waits for the lock go first, and runs again.
//
// The function should keep its progress in the data. If it keeps any in variables, it
// must not call [Tx.NextID] after changing them.
func (tx *Tx) Continue() error {
	tx.GiveWay()
	tx.room.wanted = tx.room.wanted || tx.Written() > 0
	tx.outcome.next = stepAgain
	return errAgain
}

// GiveWay lets whoever waits for the lock go before this handle's next transaction.
func (tx *Tx) GiveWay() { tx.s.j.GiveWay() }

// Count adds n to a counter that all processes share, and returns the total. It
// is a statistic: it is not rolled back, and starts again when all have closed.
func (tx *Tx) Count(n uint64) uint64 {
	counters := tx.s.j.Counters()
	counters.Count += n
	return counters.Count
}
