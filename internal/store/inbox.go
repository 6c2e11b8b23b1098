package store

import (
	"context"
	"errors"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
)

// The most that one refill takes: entries from the log, or bytes from bbolt.
const (
	readEntries = 256
	readBytes   = 256 << 10
)

// An Inbox is the reading end of a list that lives and dies with its reader. It
// is safe for concurrent use.
type Inbox struct {
	s        *Store
	endpoint wake.Endpoint
	name     ListName

	// endpoint.CursorMu guards these. Either entries or copied holds what comes at pos.
	pos        Position
	entries    []entry // in the log of epoch
	next       int     // index into entries
	epoch      uint32
	copied     []byte // framed, the unread part of buffer
	buffer     []byte
	nearWriter bool // the last refill found a few entries, all just written

	held  atomic.Bool   // the first of copied is already behind pos and the cursor
	empty atomic.Uint64 // a tail of the journal at which there was nothing to read
}

// OpenInbox creates an inbox whose entries go into bucket. The caller closes it,
// also if the transaction then fails.
func (tx *Tx) OpenInbox(bucket Bucket) *Inbox {
	in := &Inbox{s: tx.s}
	dberr.Must(in.endpoint.Open(tx.s.hub, func() bool { return in.endpoint.Sleeping() && in.ready() }))
	in.name = in.Address().Inbox(bucket)
	return in
}

// Address returns where writers find the inbox.
func (in *Inbox) Address() Address { return Address(in.endpoint.Address()) }

// Close discards the inbox and its files, and ends any Wait.
func (in *Inbox) Close() error { return in.endpoint.Close() }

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
	in.endpoint.CursorMu.Lock()
	defer in.endpoint.CursorMu.Unlock()
	for !in.endpoint.Closed() {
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
			valid = parse(nil, in.copied[codec.FrameSize:][:size])
			if in.copied = in.copied[codec.FrameSize+size:]; len(in.copied) == 0 && cap(in.buffer) > 2*readBytes {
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
	next := in.pos.After(size)
	if !in.endpoint.Slot().Cursor.CompareAndSwap(pack(in.pos), pack(next)) {
		return false
	}
	in.pos = next
	if in.endpoint.Slot().WantRoom.Load() != 0 {
		in.endpoint.Slot().WantRoom.Store(0)
		in.s.hub.Signal(in.Address().Room())
	}
	return true
}

// refill loads the entries that start at pos, from the log if it can and otherwise
// under the write lock.
func (in *Inbox) refill(ctx context.Context) (more bool, dropped uint64, err error) {
	if in.nearWriter {
		in.nearWriter = false
		pauseForWriter()
	}
	if in.surelyEmpty() {
		return false, 0, nil
	}
	if refilled, err := in.fromLog(); refilled || err != nil {
		return len(in.entries) > 0, 0, err
	}
	in.endpoint.Slot().Stalled.Store(0) // a reader that waits for the lock is not stalled
	err = in.s.View(ctx, func(tx *Tx) error {
		dropped = in.fromList(tx.List(in.name))
		return nil
	})
	return len(in.copied) > 0, dropped, err
}

// surelyEmpty reports whether nothing has been committed since the inbox was last
// found empty. It takes no lock.
func (in *Inbox) surelyEmpty() bool {
	tail := uint64(in.s.j.Tail())
	return tail == in.empty.Load() && tail != 0 && in.s.j.Shared().Lost.Load() == 0
}

// inLog returns the inbox's list, if the log has one, and the positions before and
// after its entries there. ok is false if finding them takes the write lock.
// The caller holds s.mu.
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
		base = baseOf(in.endpoint.Slot())
		tail = base
	}
	if in.endpoint.Slot().Cursor.Load() == pack(tail) {
		in.empty.Store(uint64(mark))
	}
	return l, base, tail, true, nil
}

// fromLog refills without the write lock, and reports whether that was possible.
func (in *Inbox) fromLog() (refilled bool, err error) {
	in.entries, in.next = in.entries[:0], 0
	in.s.mu.Lock()
	defer in.s.mu.Unlock()
	x := &in.s.index
	known := x.at.Offset
	l, base, tail, ok, err := in.inLog()
	if !ok || in.pos.Seq < base.Seq || in.pos.Seq > tail.Seq || in.endpoint.Slot().Cursor.Load() != pack(in.pos) {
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
		in.endpoint.ResetSpin()
	}
	in.nearWriter = len(in.entries) > 1 && x.at.Offset != known && x.at.Offset-known < nearWriterBytes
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

// ready reports whether Next has an entry or an error to return.
func (in *Inbox) ready() bool {
	if in.held.Load() || in.endpoint.Closed() {
		return true
	}
	if in.surelyEmpty() {
		return false
	}
	in.s.mu.Lock()
	defer in.s.mu.Unlock()
	_, _, tail, ok, _ := in.inLog()
	return !ok || in.endpoint.Slot().Cursor.Load() != pack(tail) || in.s.usable() != nil
}

// Len returns the number of unread entries.
func (in *Inbox) Len(tx *Tx) uint64 {
	n := tx.List(in.name).Len()
	if in.held.Load() {
		n++
	}
	return n
}

// Wait returns when Next may have something to return. At the deadline, unless
// that is zero, it fails with [os.ErrDeadlineExceeded].
func (in *Inbox) Wait(ctx context.Context, deadline time.Time) (err error) {
	defer in.s.catch(&err, debug.SetPanicOnFault(true))
	if err = in.endpoint.Wait(ctx, deadline, in.ready); errors.Is(err, ErrClosed) {
		return in.closedError()
	}
	return err
}

// Closed reports whether Close has been called, on the inbox or on its handle.
func (in *Inbox) Closed() bool { return in.endpoint.Closed() }

// streamEntries is how many entries in one refill indicate a steady stream. The reader
// of a stream keeps spinning even if its spins run late, because that saves the writer
// a wake-up at every message.
const streamEntries = 8

// A reader right behind a busy writer takes the cache lines that the writer is about
// to use, at every message. So a reader that has found several entries in less than
// nearWriterBytes of new log pauses before its next refill. A lone message, as in a
// request and its answer, is never delayed.
const (
	nearWriterBytes = 8 << 10
	nearWriterPause = 10 * time.Microsecond
)

func pauseForWriter() {
	for start := journal.Now(); journal.Now()-start < nearWriterPause; {
	}
}
