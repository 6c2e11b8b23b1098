package store

import (
	"cmp"
	"context"
	"runtime/debug"
)

// Deliver is a shorter way than [Store.Add] for the most common transaction: to append one entry
// of about size bytes to some inboxes, and [Tx.Count] it. The entry is a head, the payload and a tail.
//
// find runs under the write lock and only reads. It returns the inboxes, which have room, and the
// head. If it returns nil, or the store has anything to prepare first, nothing is written and done
// is false. The caller then uses Add.
func (s *Store) Deliver(ctx context.Context, size int, payload, tail []byte, find func(*Tx) (*Fanout, []byte)) (done bool, err error) {
	if err := ctx.Err(); err != nil || s.opts.SyncAlways {
		return false, err
	}
	locked, panicOnFault := false, debug.SetPanicOnFault(true)
	defer func() {
		if done {
			debug.SetPanicOnFault(panicOnFault)
			return
		}
		p := recover()
		if locked {
			err = cmp.Or(err, s.guard(s.abandon))
		}
		debug.SetPanicOnFault(panicOnFault)
		s.explainPanic(p, &err)
	}()
	waited, err := s.j.LockForStream(ctx)
	if err != nil {
		return false, err
	}
	s.mu.Lock()
	locked, s.tx.ctx = true, ctx
	f, err := s.deliverLocked(size, payload, tail, find)
	if f == nil {
		return false, err
	}
	wakes := f.collectSleepers(nil)
	locked, s.tx.ctx = false, nil
	s.mu.Unlock()
	if s.j.Unlock(); wakes != nil {
		s.hub.Wake(wakes)
	}
	if waited {
		s.j.ResumeStream()
	}
	return true, nil
}

// deliverLocked returns the fanout that it has committed to, or nil.
func (s *Store) deliverLocked(size int, payload, tail []byte, find func(*Tx) (*Fanout, []byte)) (*Fanout, error) {
	if s.usable() != nil {
		return nil, nil
	}
	if current, _ := s.index.CatchUp(replaySlice); !current || !s.hasRoom(size, true) { // Add meets any error again
		return nil, nil
	}
	f, head := find(&s.tx)
	if f == nil {
		return nil, nil
	}
	if len(f.inboxes) > 0 {
		s.tx.Tx.FanOut(&f.group, Body{}, head, payload, tail)
		if err := s.index.CommitMessage(&f.group); err != nil {
			return nil, err
		}
		s.hub.NoteCommit()
	}
	s.tx.Count(1)
	return f, nil
}

func (s *Store) abandon() error {
	s.tx.finish()
	return nil
}
