package store

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/suspend"
)

// A checkpointer runs a handle's checkpoints in the background. Whichever handle first gets
// the checkpoint lock does what is due for all, and a caller that needs the result only
// waits. So no context can interrupt a write to the database file.
type checkpointer struct {
	ctx    context.Context // ends when the handle shuts down
	cancel context.CancelFunc
	// holders counts the goroutines that may hold the checkpoint lock. The handle must stay
	// alive until they are done, or another process would take the lock over.
	holders sync.WaitGroup
	// stalledAt is 1 + the Shared.Progress at which checkpoints were last found to have stalled.
	stalledAt atomic.Uint64

	mu             sync.Mutex // guards the fields below
	running, again bool
	holding        bool          // the goroutine that is running has the lock
	failures       uint64        // how many runs have failed
	err            error         // of the last run
	progressed     chan struct{} // closed and replaced after each checkpoint
}

// goAsHolder starts fn as one of the holders, unless the handle has shut down. The caller holds
// the checkpointer's mutex.
func (s *Store) goAsHolder(fn func()) bool {
	c := &s.checkpointer
	if c.ctx.Err() != nil {
		return false
	}
	c.holders.Add(1)
	s.background.Go(func() {
		_ = s.guard(func() error {
			defer c.holders.Done() // before a fault shuts the handle down, which waits for it
			fn()
			return nil
		})
	})
	return true
}

// stop waits for a checkpoint in progress, and allows no more.
func (c *checkpointer) stop() {
	c.mu.Lock()
	c.cancel()
	c.mu.Unlock()
	c.holders.Wait()
}

// finish waits for the checkpoint in progress, if there is one.
func (c *checkpointer) finish() {
	c.mu.Lock()
	holding, progressed := c.holding, c.progressed
	c.mu.Unlock()
	if holding {
		select {
		case <-progressed:
		case <-c.ctx.Done():
		}
	}
}

// sealedSegments returns the sealed segments, oldest first. It needs no lock.
func (s *Store) sealedSegments() []journal.Segment {
	return slices.DeleteFunc(s.j.Chain(s.j.Tail()), func(seg journal.Segment) bool { return !seg.Sealed })
}

// checkpointDue reports whether there is work for a checkpoint. One segment with only
// messages for inboxes is left for their readers to finish. It needs no lock.
func (s *Store) checkpointDue() bool {
	shared, sealed := s.j.Shared(), s.sealedSegments()
	return len(sealed) > 1 || len(sealed) == 1 && sealed[0].Durable ||
		shared.Unfinished.Load() != 0 || shared.Requested.Load() != shared.Completed.Load()
}

// startCheckpoints has the sealed segments folded, unless another handle is at it.
func (s *Store) startCheckpoints() {
	c := &s.checkpointer
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.again = true; !c.running {
		c.running = s.goAsHolder(s.runCheckpoints)
	}
}

func (s *Store) runCheckpoints() {
	c := &s.checkpointer
	for c.next() {
		// The holder checks again after unlocking, so nothing that was due is left undone.
		for due := true; due && s.j.TryLockCheckpoint(); {
			sweep, err := s.checkpointWhileDue()
			if c.report(s, err); sweep && err == nil {
				s.sweepSoon()
			}
			due = err == nil && c.ctx.Err() == nil && s.checkpointDue()
		}
	}
}

// next reports whether another run has been asked for. If not, the goroutine must end.
func (c *checkpointer) next() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.running, c.again = c.again && c.ctx.Err() == nil, false
	return c.running
}

// checkpointWhileDue makes checkpoints, and then releases the checkpoint lock. It reports
// whether a sweep should follow.
func (s *Store) checkpointWhileDue() (sweep bool, err error) {
	c, w := &s.checkpointer, &fileWriter{s: s, mode: boltfile.Write}
	c.setHolding(true)
	defer s.j.UnlockCheckpoint()
	defer c.setHolding(false)
	defer w.close()
	for due := true; due; due = c.ctx.Err() == nil && s.checkpointDue() && !suspend.Pending() {
		if err := w.checkpoint(c.ctx); err != nil {
			return false, err
		}
		c.report(s, nil)
	}
	return w.sweepDue, nil
}

func (c *checkpointer) setHolding(holding bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.holding = holding
}

// report tells those who wait how a checkpoint has ended. It logs an error once, however
// many checkpoints in a row repeat it.
func (c *checkpointer) report(s *Store, err error) {
	c.mu.Lock()
	repeated := err == nil || c.err != nil && c.err.Error() == err.Error()
	if c.err = err; err != nil {
		c.failures++
	}
	close(c.progressed)
	c.progressed = make(chan struct{})
	c.mu.Unlock()
	if !repeated && c.ctx.Err() == nil && !errors.Is(err, ErrLost) && !errors.Is(err, ErrBusy) {
		s.opts.Logger.Warn("rlite: background work failed", "database", s.path, "error", err)
	}
}

// checkpointPoll is how often a handle looks at the progress of another's checkpoint.
const checkpointPoll = time.Millisecond

// awaitCheckpoints waits until done, which checkpoints will make true. It fails if one of
// this handle's fails, or if another handle's keep failing or make no progress within the
// busy timeout.
func (s *Store) awaitCheckpoints(ctx context.Context, done func() bool) error {
	c, stall := &s.checkpointer, s.watchProgress()
	c.mu.Lock()
	failures := c.failures
	if c.running { // that run may fail for a cause that was gone before this wait began
		failures++
	}
	c.mu.Unlock()
	elsewhere := &s.j.Shared().Failures
	failedElsewhere := elsewhere.Load()
	poll := time.NewTicker(checkpointPoll)
	defer poll.Stop()
	for {
		c.mu.Lock()
		progressed, holding, err := c.progressed, c.holding, c.err
		failed := c.failures > failures && err != nil
		c.mu.Unlock()
		switch finished := done(); {
		case c.ctx.Err() != nil: // the journal may read as zeros, so done means nothing
			return cmp.Or(s.usable(), ErrClosed)
		case finished:
			return nil
		case failed:
			return err
		case elsewhere.Load()-failedElsewhere > 1: // the first may have begun before this wait
			return s.j.CheckpointFailure()
		case stall.idle(holding) > s.opts.BusyTimeout:
			return s.j.CheckpointBusy()
		case !holding:
			s.startCheckpoints()
		}
		select {
		case <-progressed:
		case <-poll.C:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// A progressWatch tells a slow holder of the checkpoint lock from one that is stopped.
type progressWatch struct {
	s     *Store
	seen  uint64
	since time.Duration
}

func (s *Store) watchProgress() progressWatch {
	return progressWatch{s, s.j.Shared().Progress.Load(), journal.Now()}
}

// idle returns for how long there has been no progress. own says that this very handle is working.
func (w *progressWatch) idle(own bool) time.Duration {
	if progress := w.s.j.Shared().Progress.Load(); progress != w.seen || own {
		w.seen, w.since = progress, journal.Now()
	}
	return journal.Now() - w.since
}

// Checkpoint sweeps up after the dead and makes the database file complete.
func (s *Store) Checkpoint(ctx context.Context) error {
	if _, err := s.Sweep(ctx); err != nil {
		return err
	}
	return s.guard(func() error { return s.fullCheckpoint(ctx, 0) })
}

// fullCheckpoint returns once the database file has all that is committed so far. It also
// deletes garbage until the file has wantFree free bytes.
func (s *Store) fullCheckpoint(ctx context.Context, wantFree int64) error {
	if s.private {
		return ErrReadOnly
	}
	err := s.locked(ctx, func(*Tx) error {
		s.requestCheckpoint(wantFree)
		return nil
	})
	if err != nil {
		return err
	}
	return s.awaitRequested(ctx)
}

// requestCheckpoint seals the chain and asks for all of it to be folded. The caller holds
// the write lock.
func (s *Store) requestCheckpoint(wantFree int64) {
	shared := s.j.Shared()
	s.index.Seal()
	shared.WantFree.Store(max(shared.WantFree.Load(), wantFree))
	shared.Requested.Add(1)
}

// awaitRequested waits for the checkpoints that have been requested so far.
func (s *Store) awaitRequested(ctx context.Context) error {
	shared := s.j.Shared()
	request := shared.Requested.Load()
	return s.awaitCheckpoints(ctx, func() bool { return shared.Completed.Load() >= request })
}

// locked runs fn under the write lock, even if the handle refuses transactions. It returns an
// abort as an error, and leaves a fault in the journal to the caller's [Store.catch].
func (s *Store) locked(ctx context.Context, fn func(*Tx) error) (err error) {
	defer dberr.Catch(&err)
	return s.runUncaught(ctx, roomRequest{internal: true}, fn)
}
