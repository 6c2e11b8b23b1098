package store

import (
	"context"
	"time"
)

// Plain messages that are read in time need no checkpoint. While checkpoints make progress, their
// publishers wait at the chain's limits as all writers do, which keeps the chain short. Once
// checkpoints have stalled, as when their process is stopped, those publishers go on.
const (
	stalledAfter    = 200 * time.Millisecond // without progress, or half the busy timeout if that is less
	chainLimitPlain = 24                     // for plain messages while checkpoints are stalled
	maxUnreadPlain  = 2                      // segments' worth that the publisher's subscribers may be behind
)

// AddPlain is Add for a transaction that only appends to inboxes, or else calls [Tx.AdmitDurable].
func (s *Store) AddPlain(ctx context.Context, size int, fn func(*Tx) error) error {
	return s.transact(ctx, roomRequest{wanted: true, adds: true, plain: true, size: size}, fn)
}

// AdmitDurable is [Tx.Admit] for a transaction of [Store.AddPlain] that turns out to add durable data.
func (tx *Tx) AdmitDurable() error {
	if !tx.room.plain || !tx.s.chainTooLong(true) {
		return nil
	}
	tx.room.plain, tx.outcome.next = false, stepAgain
	return errAgain
}

// passesStall reports whether r may go on although the chain is too long. The caller holds the
// write lock.
func (s *Store) passesStall(r *roomRequest) bool {
	if r.lagging = nil; !r.plain || s.chain.sealed >= chainLimitPlain {
		return false
	}
	if readers, unread := s.index.Readers(true); unread > maxUnreadPlain*uint64(s.j.SegmentSize()) {
		r.lagging = &drain{readers, unread}
		return false
	}
	return s.checkpointsStalled()
}

// checkpointsStalled reports whether there has been no progress since a wait found that there was none.
func (s *Store) checkpointsStalled() bool {
	return s.checkpointer.stalledAt.Load() == s.j.Shared().Progress.Load()+1
}

// awaitShorterChain waits until the chain is within r's limit, or r may pass a stall.
func (s *Store) awaitShorterChain(ctx context.Context, r *roomRequest) error {
	watch := s.watchProgress()
	return s.awaitCheckpoints(ctx, func() bool {
		sealed := len(s.sealedSegments())
		if sealed < r.chainLimit || !r.plain {
			return sealed < r.chainLimit
		}
		if watch.idle(false) > min(stalledAfter, s.opts.BusyTimeout/2) {
			s.checkpointer.stalledAt.Store(watch.seen + 1)
		}
		if r.lagging != nil {
			if read, _ := r.lagging.progress(); read == 0 {
				return false
			}
		}
		return sealed < chainLimitPlain && s.checkpointsStalled()
	})
}
