package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"runtime/debug"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// A takeover is a long operation's hold on the checkpoint lock. Checkpoints do not wait for
// it to end: a goroutine of the takeover makes them, between the operation's own steps.
type takeover struct {
	ctx    context.Context // the operation's; it also ends when the handle shuts down
	cancel context.CancelFunc
	ended  chan struct{} // closed once the checkpoint lock has been released

	mu     sync.Mutex // guards writer and held
	writer fileWriter
	held   bool
}

// takeOver waits for the checkpoint lock, and opens the database file for writing.
func (s *Store) takeOver(ctx context.Context, mode boltfile.Mode) (*takeover, error) {
	c, t := &s.checkpointer, &takeover{writer: fileWriter{s: s, mode: mode}, ended: make(chan struct{})}
	if err := s.usable(); err != nil {
		return nil, err
	}
	t.ctx, t.cancel = context.WithCancel(ctx)
	locked := make(chan error, 1)
	c.mu.Lock()
	started := s.goAsHolder(func() {
		defer close(t.ended)
		defer close(locked)
		defer t.cancel()
		defer context.AfterFunc(c.ctx, t.cancel)()
		if err := t.lock(); err != nil {
			locked <- err
			return
		}
		defer t.unlock()
		locked <- nil
		t.serve()
	})
	c.mu.Unlock()
	if !started {
		t.cancel()
		return nil, ErrClosed
	}
	err := <-locked
	if err == nil {
		err = t.do(func(w *fileWriter) error { return w.open(t.ctx, s.j.Shared().Unfinished.Load() != 0) })
	}
	if err != nil {
		return nil, t.end(err)
	}
	return t, nil
}

func (t *takeover) lock() error {
	s := t.writer.s
	for stall := s.watchProgress(); !s.j.TryLockCheckpoint(); time.Sleep(checkpointPoll) {
		if err := t.ctx.Err(); err != nil {
			return err
		}
		if stall.idle(false) > s.opts.BusyTimeout {
			return s.j.CheckpointBusy()
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.held = true
	return nil
}

// unlock releases the checkpoint lock. A snapshot that is still open stays valid, because the
// writer's flock keeps the next holder from writing.
func (t *takeover) unlock() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.held = false
	t.writer.s.j.UnlockCheckpoint()
}

// serve makes the checkpoints that fall due, until the takeover ends.
func (t *takeover) serve() {
	s := t.writer.s
	for pause := checkpointPoll; ; {
		select {
		case <-t.ctx.Done():
			return
		case <-time.After(pause):
		}
		var err error
		if s.checkpointDue() {
			err = t.do(func(w *fileWriter) error { return w.checkpoint(s.checkpointer.ctx) })
			if t.ctx.Err() == nil {
				if s.checkpointer.report(s, err); err != nil {
					s.j.NoteCheckpointFailure(err)
				}
			}
		}
		if pause = 100 * checkpointPoll; err == nil {
			pause = checkpointPoll
			s.j.Shared().Progress.Add(1)
		}
	}
}

// do runs a step of the operation, during which there is no checkpoint.
func (t *takeover) do(step func(*fileWriter) error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.ctx.Err(); err != nil || !t.held {
		return cmp.Or(err, ErrClosed)
	}
	return step(&t.writer)
}

// end ends the takeover. It returns the operation's error, or the reason for it if the handle
// has shut down.
func (t *takeover) end(err error) error {
	s := t.writer.s
	t.cancel()
	<-t.ended
	t.writer.close()
	if errors.Is(err, context.Canceled) && s.ended.Load() != nil {
		return *s.ended.Load()
	}
	return err
}

// A snapshot is the database as of one commit: a state of the file, and copies of the
// segments that follow it.
type snapshot struct {
	ctx     context.Context
	file    *boltfile.File
	frozen  []index.Frozen
	journal *journal.Journal // a private one, with a copy of the slots
}

// withSnapshot calls use with a snapshot. Transactions and checkpoints go on meanwhile.
func (s *Store) withSnapshot(ctx context.Context, use func(*snapshot) error) (err error) {
	defer s.catch(&err, debug.SetPanicOnFault(true))
	snap := &snapshot{ctx: ctx, frozen: s.frozen}
	if snap.journal, err = journal.NewPrivate(s.j, journal.MinSize); err != nil {
		return err
	}
	defer snap.journal.Close()
	if s.private {
		if snap.file, err = boltfile.Open(ctx, s.path, boltfile.Read, s.opts.BusyTimeout); err != nil {
			return err
		}
		defer snap.file.Close()
		snap.journal.CopySlots()
		return use(snap)
	}
	t, err := s.takeOver(ctx, boltfile.WriteWithSnapshot)
	if err != nil {
		return err
	}
	defer func() { err = t.end(err) }()
	snap.ctx = t.ctx
	err = t.do(func(w *fileWriter) (err error) {
		if err = s.copyChain(snap); err == nil {
			snap.file, err = w.file.Snapshot()
		}
		w.snapshot = err == nil
		return err
	})
	if err != nil {
		return err
	}
	defer snap.file.Close()
	failpoint.Hit("snapshot.taken")
	return use(snap)
}

// copyChain copies the segments and the slots. The caller holds the checkpoint lock.
func (s *Store) copyChain(snap *snapshot) error {
	shared := s.j.Shared()
	defer shared.Pinned.Store(shared.Pinned.Load())
	for intact := false; !intact; { // the newest segment may be moved meanwhile
		var chain []journal.Segment
		err := s.locked(snap.ctx, func(*Tx) error {
			tail := s.j.Tail()
			chain = s.j.Chain(tail)
			shared.Pinned.Store(uint64(tail))
			snap.journal.CopySlots()
			return s.usable()
		})
		if err != nil {
			return err
		}
		if intact, err = snap.freeze(chain); err != nil {
			return err
		}
	}
	return nil
}

// freeze copies the segments of chain, and reports whether all stayed in place meanwhile.
func (snap *snapshot) freeze(chain []journal.Segment) (intact bool, err error) {
	snap.frozen = nil
	for _, seg := range chain {
		f := index.Frozen{Log: bytes.Clone(seg.Log[:seg.End])}
		if !seg.Intact() {
			return false, nil
		}
		if _, f.First, err = journal.ReadLabel(f.Log); err != nil {
			return false, Corrupt("%v", err)
		}
		snap.frozen = append(snap.frozen, f)
	}
	return true, nil
}

// load adds the snapshot's segments to x, and verifies that every record in them is valid.
func (snap *snapshot) load(x *index.Index) error {
	for _, f := range snap.frozen {
		end, _, err := x.Load(f)
		if err == nil && int(end.Offset) != len(f.Log) {
			err = index.DamagedRecord(end.Offset)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// becomePrivate makes s a private handle on the snapshot.
func (s *Store) becomePrivate(snap *snapshot) error {
	s.private, s.view, s.frozen = true, snap.file, snap.frozen
	s.info.Store(new(snap.file.Info()))
	s.use(snap.journal)
	return snap.load(s.index)
}
