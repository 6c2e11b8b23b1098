package store

import (
	"bytes"
	"context"
	"errors"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/store/wake"
)

// The most that one refill takes: entries from the journal, or bytes from bbolt.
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
	ref      index.InboxRef // guarded by s.mu

	// ReadBody, if it is set before the first Next, stands between Next and the bodies.
	ReadBody BodyReader
	// OnGarbage, if it is set before the first Next, is called whenever a [Parser] turns out to have
	// been handed garbage.
	OnGarbage func()
	// NeverDropped, if it is set before the first Next, promises that no writer calls [Tx.KeepNewest]
	// for the inbox. Only the reader then moves the cursor, which is cheaper.
	NeverDropped bool

	// endpoint.CursorMu guards busy, and the other fields while busy is nil. A goroutine that
	// may wait for the write lock sets busy in its place, so that others can wait with a
	// context.
	busy chan struct{}

	// Either entries or copied holds what comes at pos.
	pos        Position
	entries    []index.Entry // in segment
	next       int           // index into entries
	segment    journal.Segment
	copied     []byte // the unread part of buffer: see appendCopy
	buffer     []byte
	refilledAt journal.Mark // the journal's tail at the last refill
	nearWriter bool         // the last refill found a few entries, all just written

	held      atomic.Bool   // the first of copied is already behind pos and the cursor
	relayed   atomic.Bool   // the relay serves it; changes under s.mu
	knownTail atomic.Uint64 // its tail, as a cursor, when the handle last looked; changes under s.mu
	empty     atomic.Uint64 // a tail of the journal at which there was nothing to read
}

// A BodyReader returns the bytes of a body, from read or from a copy that it has. If it
// fails, the entry stays unread.
type BodyReader func(body Body, read func() ([]byte, error)) ([]byte, error)

// appendCopy appends an entry as its length, its bytes and the encoding of its body.
func appendCopy(buffer, data []byte, body Body) []byte {
	if body.None() {
		return append(be.AppendUint32(buffer, uint32(len(data))), data...)
	}
	return body.Append(append(be.AppendUint32(buffer, uint32(len(data))|hasBody), data...))
}

const hasBody = 1 << 31

// cutCopy is the inverse of appendCopy.
func cutCopy(buffer []byte) (data []byte, body Body, rest []byte) {
	size := be.Uint32(buffer)
	data, rest = buffer[4:][:size&^hasBody], buffer[4+size&^hasBody:]
	if size&hasBody != 0 {
		body, rest = codec.ParseBody(rest), rest[codec.BodySize:]
	}
	return data, body, rest
}

// OpenInbox creates an inbox whose entries go into bucket. The caller calls [Inbox.CreateFiles]
// after the transaction, and closes the inbox also if either fails.
func (tx *Tx) OpenInbox(bucket Bucket) *Inbox {
	in := &Inbox{s: tx.s}
	dberr.Must(in.endpoint.Open(tx.s.hub, func() bool { return in.endpoint.Sleeping() && in.ready() }))
	in.name = in.Address().Inbox(bucket)
	in.ref.Name = in.name
	return in
}

// ReplacesInboxes reports whether the handle has many inboxes, and has just opened one.
func (s *Store) ReplacesInboxes() bool { return s.hub != nil && s.hub.Replacing() }

// CreateFiles creates the inbox's FIFO and lock file. That takes too long to do under the write lock.
func (in *Inbox) CreateFiles() error { return in.s.guard(in.endpoint.Repair) }

// Address returns where writers find the inbox.
func (in *Inbox) Address() Address { return Address(in.endpoint.Address()) }

// Close discards the inbox and its files, and ends any Wait.
func (in *Inbox) Close() error { return in.endpoint.Close() }

// A Parser copies what it needs out of an entry, which comes in two parts split where the
// writer split it, or whole in data. body is nil, or the body that the entry ends in, which
// the Parser may keep. It may be handed garbage, in which case it is called again, and
// reports whether the entry made sense.
type Parser func(prefix, data, body []byte) bool

// Next takes one entry, if there is one. If a writer has dropped entries, it
// returns their number instead. It needs the write lock only for entries that a
// checkpoint has moved to bbolt.
func (in *Inbox) Next(ctx context.Context, parse Parser) (found bool, dropped uint64, err error) {
	defer in.s.catch(&err, debug.SetPanicOnFault(true))
	in.endpoint.CursorMu.Lock()
	defer in.endpoint.CursorMu.Unlock()
	for !in.endpoint.Closed() {
		var prefix, data, payload []byte
		var body Body
		var valid bool
		switch {
		case in.busy != nil:
			if err := in.waitWhileBusy(ctx); err != nil {
				return false, 0, err
			}
			continue
		case in.next < len(in.entries):
			if prefix, data, body = in.entries[in.next].In(in.segment.Log); body.None() {
				valid = parse(prefix, data, nil)
			} else if payload = in.copyFromSegment(body); payload != nil {
				valid, body = parse(prefix, data, payload), Body{}
			} else {
				prefix, data = bytes.Clone(prefix), bytes.Clone(data)
			}
			if in.next++; !in.segment.Intact() {
				in.discardGarbage()
				continue
			}
		case len(in.copied) > 0:
			if data, body, in.copied = cutCopy(in.copied); body.None() {
				valid = parse(nil, data, nil)
			}
			if len(in.copied) == 0 && cap(in.buffer) > 2*readBytes {
				in.copied, in.buffer = nil, nil
			}
		default:
			if more, dropped, err := in.refill(ctx); !more || dropped > 0 || err != nil {
				return false, dropped, err
			}
			continue
		}
		switch size := len(prefix) + len(data) + len(payload); {
		case !body.None():
			if payload, err = in.takeBody(ctx, size, body); err != nil {
				return false, 0, err
			} else if payload == nil {
				continue
			}
			valid = parse(prefix, data, payload)
		case in.held.Load():
			in.held.Store(false)
		case !in.advance(size):
			in.forget()
			continue
		}
		if !valid {
			return false, 0, Corrupt("entry %d of the inbox %s is malformed", in.pos.Seq-1, in.name.Key)
		}
		return true, 0, nil
	}
	return false, 0, in.closedError()
}

// forget makes the next entry come from a refill.
func (in *Inbox) forget() { in.entries, in.copied = in.entries[:0], nil }

// discardGarbage forgets the entries, whose segment has been reused.
func (in *Inbox) discardGarbage() {
	if in.entries = in.entries[:0]; in.OnGarbage != nil {
		in.OnGarbage()
	}
}

// copyFromSegment returns a copy of a body that lies whole in the segment of the entries, and
// otherwise nil. Like an entry, the copy is valid only if that segment is still intact.
func (in *Inbox) copyFromSegment(body Body) []byte {
	if in.ReadBody != nil {
		return nil
	}
	var data []byte
	in.s.mu.Lock()
	if found, seg := in.s.index.BodyInChain(body, 0); found != nil && in.s.index.Replayed() && seg.Seq == in.segment.Seq {
		data = found
	}
	in.s.mu.Unlock()
	if data == nil || len(data) != int(body.Size) {
		return nil
	}
	payload := make([]byte, len(data))
	copy(payload, data)
	return payload
}

// takeBody reads the body of the entry at pos, whose other bytes number size, and moves past
// the entry. It returns nil if a writer has dropped the entry before that was done.
func (in *Inbox) takeBody(ctx context.Context, size int, body Body) (payload []byte, err error) {
	err = in.whileBusy(func() (err error) {
		if in.ReadBody == nil {
			payload, err = in.s.readBody(ctx, body)
		} else {
			payload, err = in.ReadBody(body, func() ([]byte, error) { return in.s.readBody(ctx, body) })
		}
		return err
	})
	if err == nil && in.advance(size+int(body.Size)) {
		return payload, nil
	}
	switch in.forget(); {
	case err == nil: // dropped, but read all the same
		in.pos = in.pos.After(size + int(body.Size))
		return payload, nil
	case !errors.Is(err, ErrBodyGone):
		return nil, err
	case in.endpoint.Slot().Cursor.Load() == index.Pack(in.pos):
		return nil, index.MissingBody(body)
	}
	return nil, nil
}

// whileBusy runs fn without CursorMu, and keeps the other readers out meanwhile. It fails if
// the inbox has been closed by then, since its slot may be another's.
func (in *Inbox) whileBusy(fn func() error) (err error) {
	in.busy = make(chan struct{})
	in.endpoint.CursorMu.Unlock()
	defer func() {
		in.endpoint.CursorMu.Lock()
		close(in.busy)
		if in.busy = nil; in.endpoint.Closed() {
			err = in.closedError()
		}
	}()
	return fn()
}

func (in *Inbox) waitWhileBusy(ctx context.Context) error {
	busy := in.busy
	in.endpoint.CursorMu.Unlock()
	defer in.endpoint.CursorMu.Lock()
	select {
	case <-busy:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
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
	if !in.endpoint.Slot().Cursor.CompareAndSwap(index.Pack(in.pos), index.Pack(next)) {
		return false
	}
	in.pos = next
	if in.endpoint.Slot().WantRoom.Load() != 0 {
		in.signalRoom()
	}
	return true
}

// signalRoom wakes the writers that wait for the cursor to move.
func (in *Inbox) signalRoom() {
	in.endpoint.Slot().WantRoom.Store(0)
	in.s.hub.Signal(in.Address().Room())
}

// refill loads the entries that start at pos, from the journal if it can and otherwise
// under the write lock.
func (in *Inbox) refill(ctx context.Context) (more bool, dropped uint64, err error) {
	if in.nearWriter {
		in.nearWriter = false
		pauseForWriter()
	}
	if in.surelyEmpty() {
		return false, 0, nil
	}
	if refilled, err := in.fromJournal(); refilled || err != nil {
		return len(in.entries) > 0, 0, err
	}
	in.endpoint.Slot().Stalled.Store(0) // a reader that waits for the lock is not stalled
	err = in.whileBusy(func() error {
		return in.s.View(ctx, func(tx *Tx) error {
			if !in.endpoint.Closed() {
				dropped = in.underLock(tx.List(in.name))
			}
			return nil
		})
	})
	if err != nil {
		return false, 0, err
	}
	return len(in.copied) > 0, dropped, nil
}

// surelyEmpty reports whether nothing has been committed since the inbox was last
// found empty. It takes no lock.
func (in *Inbox) surelyEmpty() bool {
	tail := uint64(in.s.j.Tail())
	return tail == in.empty.Load() && tail != 0 && in.s.j.Shared().Lost.Load() == 0
}

// inJournal returns the inbox's list, if the journal has entries of it, and its tail. The
// caller holds s.mu and has caught up.
func (in *Inbox) inJournal() (l *List, tail Position) {
	x := in.s.index
	l, tail = x.InboxTail(&in.ref, in.endpoint.Slot())
	if in.knownTail.Store(index.Pack(tail)); in.endpoint.Slot().Cursor.Load() == index.Pack(tail) {
		in.empty.Store(uint64(x.Tail()))
	}
	return l, tail
}

// fromJournal refills without the write lock, and reports whether that was possible.
func (in *Inbox) fromJournal() (refilled bool, err error) {
	s := in.s
	in.entries, in.next = in.entries[:0], 0
	s.mu.Lock()
	err = s.catchUpAndUnlock(func() {
		l, tail := in.inJournal()
		if in.endpoint.Slot().Cursor.Load() != index.Pack(in.pos) {
			return
		}
		if refilled = in.pos == tail; refilled || l == nil {
			return
		}
		if refilled = in.loadEntries(l); len(in.entries) >= streamEntries {
			in.endpoint.NoteBacklog(tail.Seq - in.pos.Seq)
		}
		grown := s.index.Tail() - in.refilledAt
		in.refilledAt += grown
		in.nearWriter = len(in.entries) > 1 && !s.relay.running.Load() && grown > 0 && grown < nearWriterBytes
	})
	if err == nil && len(in.entries) == 0 {
		err = s.usable()
	}
	return refilled, err
}

// loadEntries loads the entries at pos from l, which may be nil, and reports whether a segment has them.
// The caller holds s.mu.
func (in *Inbox) loadEntries(l *List) bool {
	var seg *journal.Segment
	if l != nil {
		if in.entries, seg = l.Entries(in.entries, in.pos, readEntries); seg != nil {
			in.segment = *seg
		}
	}
	return seg != nil
}

// underLock refills under the write lock, and returns how many entries were dropped.
func (in *Inbox) underLock(l *List) (dropped uint64) {
	head := l.Head()
	buffer := in.buffer[:0]
	for p := head; p != l.Tail() && len(buffer) < readBytes && (p == head || l.InFile(p)); {
		data, body, next := l.Entry(p)
		buffer, p = appendCopy(buffer, data, body), next
	}
	in.copied, in.buffer = buffer, buffer
	in.knownTail.Store(index.Pack(l.Tail()))
	dropped, in.pos = head.Seq-in.pos.Seq, head
	if dropped > 0 && len(buffer) > 0 {
		// Take the first now, or a fast writer could drop every entry that the
		// reader is about to read. takeBody has its own way.
		if data, body, _ := cutCopy(buffer); body.None() {
			in.held.Store(in.advance(len(data)))
			in.endpoint.Unpark() // another reader may have looked between those two steps
		}
	}
	return dropped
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
func (in *Inbox) Closed() bool { return in.endpoint.Closed() }

// streamEntries is how many entries in one refill may indicate a stream.
const streamEntries = 8

// A reader right behind a busy writer takes the cache lines that the writer is about
// to use, at every message. So a reader that has found several entries in less than
// nearWriterBytes of new records pauses before its next refill. A lone message, as in a
// request and its answer, is never delayed.
const (
	nearWriterBytes = 8 << 10
	nearWriterPause = 10 * time.Microsecond
)

func pauseForWriter() {
	for start := journal.Now(); journal.Now()-start < nearWriterPause; {
	}
}
