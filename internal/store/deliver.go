package store

import (
	"cmp"
	"context"
	"runtime/debug"

	"github.com/rlitego/rlite-go/internal/store/journal"
)

// A Router tells [Store.Deliver] where a message goes. Its methods run under the write lock and only read.
// What they return for a key may change only with a commit, or with the end of an inbox.
type Router interface {
	// Route returns the inboxes for a payload of size bytes, its Head, and an allowance that covers the
	// entry. If it cannot tell at once, or an inbox is full, the fanout is nil.
	Route(tx *Tx, key string, size int) (f *Fanout, head []byte, room Allowance)
	// Head returns what goes before a payload of size bytes. It is valid until the next call.
	Head(key string, size int) []byte
}

// deliveryOverhead is about what the journal adds to a key and a payload.
const deliveryOverhead = 32

// A delivery is what a handle remembers of its latest Deliver. If the next has the same key and nothing
// has been committed in between, it goes to the same inboxes through the index's appender.
type delivery struct {
	key    string
	fanout *Fanout
	tail   journal.Mark // after it, unless it was the appender's

	size     int    // of the payloads that the appender's head is for
	rewrites uint64 // Shared.Rewrites when the appender was opened, and found room in the database file
}

// Deliver is a shorter way than [Store.Add] for the most common transaction: to append one entry
// without a body to some inboxes, and [Tx.Count] it. The entry is a head, the payload and a tail. A handle
// always passes the same router and tail.
//
// It returns the number of the fanout's targets. If the router has no route, or the store has anything to
// prepare first, nothing is written and done is false. The caller then uses Add.
func (s *Store) Deliver(ctx context.Context, r Router, key string, payload, tail []byte) (targets int, done bool, err error) {
	if err := ctx.Err(); err != nil || s.opts.SyncAlways {
		return 0, false, err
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
	waited, err := s.j.LockForStream(ctx, s.catchUpBeforeLock)
	if err != nil {
		return 0, false, err
	}
	s.mu.Lock()
	locked = true
	if s.usable() != nil { // Add meets any error again
		return 0, false, nil
	}
	var f *Fanout
	if key == s.delivery.key {
		f, err = s.deliverAgain(r, payload, tail)
	}
	if f == nil && err == nil {
		f, err = s.deliverByRoute(ctx, r, key, payload, tail)
	}
	if f == nil {
		return 0, false, err
	}
	s.tx.Count(1)
	s.j.StartUnlock()
	locked = false
	s.mu.Unlock() // also the fence between the commit and the reading of the sleepers' flags
	s.j.FinishUnlock()
	if wakes := f.collectSleepers(nil); wakes != nil {
		s.hub.Wake(wakes)
	}
	if waited {
		s.j.ResumeStream()
	}
	return len(f.inboxes), true, nil
}

// deliverAgain commits through the appender. It returns the fanout, or nil if it has not committed.
func (s *Store) deliverAgain(r Router, payload, tail []byte) (*Fanout, error) {
	d, appender := &s.delivery, s.index.Appender()
	if !appender.IsOpen() || d.rewrites != s.j.Shared().Rewrites.Load() || s.j.SyncFailed() || !s.tx.AllAlive(d.fanout) {
		return nil, nil
	}
	if len(payload) != d.size {
		if NeedsBody(len(payload), len(d.fanout.inboxes)) {
			return nil, nil
		}
		d.size = len(payload)
		appender.SetHead(r.Head(d.key, d.size), d.size+len(tail))
	}
	if done, err := appender.Commit(payload, tail); !done {
		return nil, err
	}
	s.hub.NoteCommit()
	return d.fanout, nil
}

// deliverByRoute commits through the index. It returns the fanout, or nil if it has not committed.
func (s *Store) deliverByRoute(ctx context.Context, r Router, key string, payload, tail []byte) (*Fanout, error) {
	x, d := s.index, &s.delivery
	if current, _ := x.CatchUp(replaySlice); !current || !s.hasRoom(len(key)+len(payload)+deliveryOverhead, true) {
		return nil, nil
	}
	s.tx.ctx = ctx
	f, head, room := r.Route(&s.tx, key, len(payload))
	if s.tx.ctx = nil; f == nil || NeedsBody(len(payload), len(f.inboxes)) {
		return nil, nil
	}
	if len(f.inboxes) == 0 {
		return f, nil
	}
	if key == d.key && (x.Tail() == d.tail || x.Appender().IsOpen()) && x.OpenAppender(&f.group, room, s.roomToAdd()) {
		d.fanout, d.size, d.rewrites = f, -1, s.j.Shared().Rewrites.Load()
		if f, err := s.deliverAgain(r, payload, tail); f != nil || err != nil {
			return f, err
		}
	}
	if err := x.CommitMessage(&f.group, head, payload, tail); err != nil {
		return nil, err
	}
	s.hub.NoteCommit()
	d.key, d.tail = key, x.Tail()
	return f, nil
}

// catchUpBeforeLock replays what others have committed while this handle backed off.
func (s *Store) catchUpBeforeLock() {
	if s.mu.TryLock() { // a wait for it would not end with the context
		_ = s.catchUpAndUnlock(nil) // the transaction meets any error again
	}
}

func (s *Store) abandon() error {
	s.tx.finish()
	return nil
}
