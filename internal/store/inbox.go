package store

import (
	"context"
	"errors"
	"os"
	"runtime/debug"
	"sync/atomic"
	"time"
)

// How much a reader takes at a time: places in the log, or bytes from bbolt.
const (
	readEntries = 256
	readBytes   = 256 << 10
)

// An Inbox is the reading end of a list that lives and dies with its reader. It
// is safe for concurrent use.
type Inbox struct {
	post
	name ListName

	// post.reading guards these. Either entries or copied holds what comes at pos.
	pos     Position
	entries []entry // in the log of epoch
	next    int     // of entries
	epoch   uint32
	copied  []byte // framed, the unread part of buffer
	buffer  []byte
	chasing bool // the last refill found a few entries, all just written

	held     atomic.Bool   // the first of copied is already behind pos and the cursor
	empty    atomic.Uint64 // a tail of the journal at which there was nothing to read
	sleeping atomic.Bool

	spinner spinner
}

// OpenInbox creates an inbox whose entries go into bucket. The caller closes it,
// also if the transaction then fails.
func (tx *Tx) OpenInbox(bucket Bucket) *Inbox {
	in := new(Inbox)
	in.open(tx, func() bool { return in.sleeping.Load() && in.ready() })
	in.name = in.addr.Inbox(bucket)
	return in
}

// Address returns where writers find the inbox.
func (in *Inbox) Address() Address { return in.addr }

// Close discards the inbox and its files, and ends any Wait.
func (in *Inbox) Close() error { return in.close() }

// A Parser copies what it needs out of an entry, which comes in two parts split
// where the writer split it, or whole in body. It may be handed garbage, in which
// case it is called again, and reports whether the entry made sense.
type Parser func(prefix, body []byte) bool

// Next takes one entry, if there is one. If a writer has dropped entries, it
// returns their number instead. It needs the write lock only for entries that a
// checkpoint has moved to bbolt.
func (in *Inbox) Next(ctx context.Context, parse Parser) (found bool, dropped uint64, err error) {
	s := in.s
	defer s.catch(&err, debug.SetPanicOnFault(true))
	in.reading.Lock()
	defer in.reading.Unlock()
	for !in.closed.Load() {
		var size int
		var valid bool
		switch {
		case in.next < len(in.entries):
			e, log := in.entries[in.next], s.j.Log()
			size, valid = e.size(), parse(e.prefix.of(log), e.body.of(log))
			if in.next++; !s.j.Intact(in.epoch) {
				in.entries = in.entries[:0]
				continue
			}
		case len(in.copied) > 0:
			size = int(be.Uint32(in.copied))
			valid = parse(nil, in.copied[frameSize:][:size])
			if in.copied = in.copied[frameSize+size:]; len(in.copied) == 0 && cap(in.buffer) > 2*readBytes {
				in.copied, in.buffer = nil, nil
			}
		default:
			if more, dropped, err := in.refill(ctx); !more || dropped > 0 || err != nil {
				return false, dropped, err
			}
			continue
		}
		if in.held.Load() {
			in.held.Store(false)
		} else if !in.advance(size) {
			in.entries, in.copied = in.entries[:0], nil
			continue
		}
		if !valid {
			return false, 0, Corrupt("entry %d of the inbox %s is malformed", in.pos.Seq-1, in.name.Key)
		}
		return true, 0, nil
	}
	return false, 0, in.closedError()
}

func (in *Inbox) closedError() error {
	if err := in.s.ended.Load(); err != nil {
		return *err
	}
	return ErrClosed
}

// advance moves past an entry, unless a writer has dropped it meanwhile.
func (in *Inbox) advance(size int) bool {
	next := in.pos.after(size)
	if !in.slot.Cursor.CompareAndSwap(pack(in.pos), pack(next)) {
		return false
	}
	in.pos = next
	if in.slot.WantRoom.Load() != 0 {
		in.slot.WantRoom.Store(0)
		in.s.signal(in.addr.Room())
	}
	return true
}

// refill finds what comes at pos.
func (in *Inbox) refill(ctx context.Context) (more bool, dropped uint64, err error) {
	if in.chasing {
		in.chasing = false
		holdBack()
	}
	if in.surelyEmpty() {
		return false, 0, nil
	}
	if settled, err := in.fromLog(); settled || err != nil {
		return len(in.entries) > 0, 0, err
	}
	in.slot.Stalled.Store(0) // waiting for the lock counts as stirring
	err = in.s.View(ctx, func(tx *Tx) error {
		dropped = in.fromList(tx.List(in.name))
		return nil
	})
	return len(in.copied) > 0, dropped, err
}

func (in *Inbox) surelyEmpty() bool {
	tail := uint64(in.s.j.Tail())
	return tail == in.empty.Load() && tail != 0 && in.s.j.Shared().Lost.Load() == 0
}

// inLog returns the inbox's list, if the log has one, and the positions before and
// after its entries there. If there is no telling without the write lock, ok is
// false. The caller holds s.mu.
func (in *Inbox) inLog() (l *List, base, tail Position, ok bool, err error) {
	s := in.s
	if err := s.ended.Load(); err != nil {
		return nil, base, tail, false, *err
	}
	mark := s.j.Tail()
	if ok, err = s.catchUp(); !ok {
		return nil, base, tail, false, err
	}
	if l = s.index.lists[in.name]; l != nil && l.bound {
		base, tail = l.base, l.tail
	} else {
		base = baseOf(in.slot)
		tail = base
	}
	if in.slot.Cursor.Load() == pack(tail) {
		in.empty.Store(uint64(mark))
	}
	return l, base, tail, true, nil
}

// fromLog refills without the write lock, and reports whether that was possible.
func (in *Inbox) fromLog() (settled bool, err error) {
	in.entries, in.next = in.entries[:0], 0
	in.s.mu.Lock()
	defer in.s.mu.Unlock()
	x := &in.s.index
	known := x.at.Offset
	l, base, tail, ok, err := in.inLog()
	if !ok || in.pos.Seq < base.Seq || in.pos.Seq > tail.Seq || in.slot.Cursor.Load() != pack(in.pos) {
		return false, err
	}
	if in.pos.Seq == tail.Seq {
		return true, in.s.usable()
	}
	for e := range x.entriesFrom(l, in.pos.Seq) {
		if in.entries = append(in.entries, e); len(in.entries) == readEntries {
			break
		}
	}
	if in.epoch = x.epoch; len(in.entries) >= streamEntries {
		in.spinner.forgive()
	}
	in.chasing = len(in.entries) > 1 && x.at.Offset != known && x.at.Offset-known < chaseBytes
	return true, nil
}

// fromList refills under the write lock, and returns how many entries were dropped.
func (in *Inbox) fromList(l *List) (dropped uint64) {
	head := l.Head()
	buffer := in.buffer[:0]
	for p := head; p != l.tail && len(buffer) < readBytes && (p == head || p.Seq < l.base.Seq); {
		var entry []byte
		entry, p = l.At(p)
		buffer = append(be.AppendUint32(buffer, uint32(len(entry))), entry...)
	}
	in.copied, in.buffer = buffer, buffer
	dropped, in.pos = head.Seq-in.pos.Seq, head
	if dropped > 0 && len(buffer) > 0 {
		// Take the first now, or a fast writer could drop every entry that the
		// reader is about to read.
		in.held.Store(in.advance(int(be.Uint32(buffer))))
	}
	return dropped
}

// ready reports whether Next has something to return, be it an error.
func (in *Inbox) ready() bool {
	if in.held.Load() || in.closed.Load() {
		return true
	}
	if in.surelyEmpty() {
		return false
	}
	in.s.mu.Lock()
	defer in.s.mu.Unlock()
	_, _, tail, ok, _ := in.inLog()
	return !ok || in.slot.Cursor.Load() != pack(tail) || in.s.usable() != nil
}

// Len returns the number of unread entries.
func (in *Inbox) Len(tx *Tx) uint64 {
	n := tx.List(in.name).Len()
	if in.held.Load() {
		n++
	}
	return n
}

// Closed reports whether Close has been called, on the inbox or on its handle.
func (in *Inbox) Closed() bool { return in.closed.Load() }

// Wait returns when Next may have something to return. At the deadline, unless
// that is zero, it fails with [os.ErrDeadlineExceeded].
func (in *Inbox) Wait(ctx context.Context, deadline time.Time) (err error) {
	defer in.s.catch(&err, debug.SetPanicOnFault(true))
	if err := in.takeTurn(ctx, deadline); err != nil {
		return err
	}
	defer func() { <-in.turn }()
	if in.closed.Load() {
		return in.closedError()
	}
	if in.spinner.spin(in.ready) {
		return nil
	}
	in.wakeAtEndOf(ctx)
	in.sleeping.Store(true)
	defer in.sleeping.Store(false)
	defer in.slot.Asleep.Store(0)
	for {
		// Writers commit and then read the flag; we set the flag and then look.
		sleeper := in.fifo.Load()
		in.slot.Asleep.Store(1)
		if in.ready() {
			return nil
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := sleeper.Wait(deadline); err != nil && !errors.Is(err, os.ErrClosed) {
			return err
		}
		if in.ready() {
			return nil
		}
	}
}

func (in *Inbox) takeTurn(ctx context.Context, deadline time.Time) error {
	select {
	case in.turn <- struct{}{}:
		return nil
	default:
	}
	var expired <-chan time.Time
	if !deadline.IsZero() {
		expired = time.After(time.Until(deadline))
	}
	select {
	case in.turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-expired:
		return os.ErrDeadlineExceeded
	case <-in.done:
		return in.closedError()
	}
}
