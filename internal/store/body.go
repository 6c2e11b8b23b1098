package store

import (
	"bytes"
	"context"
	"errors"
	"runtime/debug"
	"slices"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// A Body refers to a payload that is stored once, in chunks, for all the rows and list
// entries that have it. It lasts for as long as one of them does. The zero Body is none.
//
// Moving a body from a list to a row, or from row to row, copies nothing. The transaction
// that removes the old reference must be the one that writes the new.
type Body = codec.Body

const (
	// MaxInline is the largest payload to put into a row or a list entry itself.
	MaxInline = 32 << 10
	// MaxLockedRead is the most bytes of bodies for one transaction to read.
	MaxLockedRead = 1 << 20

	// maxLockedWrite is the largest body that is written in the transaction that uses it.
	maxLockedWrite = 4 << 20
	// bodySlice is how much of a larger one is written or read at a time.
	bodySlice = 512 << 10
)

// NeedsBody reports whether a payload of size bytes, of which so many copies would be
// stored, should be a body.
func NeedsBody(size, copies int) bool {
	return size > MaxInline || size >= 2<<10 && size*copies > 8*MaxInline
}

// pinBucket has a row for each [Pin]: its owner, and then a number.
const pinBucket = boltfile.PinBucket

// A Pin keeps a body alive while its handle writes or reads it outside a transaction.
type Pin struct {
	Body Body
	s    *Store
	key  []byte
}

// newID returns a number for a body or a pin that no other has. Each handle counts on from
// a random start.
func (s *Store) newID() uint64 { return s.lastID.Add(1) | 1<<63 }

// Pin keeps a body alive until Release is called, or the handle ends.
func (tx *Tx) Pin(body Body) *Pin {
	p := tx.s.newPin(body)
	p.put(tx)
	return p
}

func (s *Store) newPin(body Body) *Pin {
	return &Pin{Body: body, s: s, key: be.AppendUint64(be.AppendUint64(nil, uint64(s.Self())), s.newID())}
}

func (p *Pin) put(tx *Tx) {
	tx.Supervise()
	tx.PutRow(pinBucket, Row{Key: p.key, Body: p.Body})
}

// Release ends the pin. It does nothing if p is nil.
func (p *Pin) Release() {
	if p != nil {
		_ = p.s.CleanUpBriefly(func(tx *Tx) error { // it goes on trying by itself
			tx.Delete(pinBucket, p.key)
			return nil
		})
	}
}

// Stage prepares a payload for [Tx.Body]. One that is too large to write in one transaction
// is written now, in slices. For any other the result is nil. The caller releases the result
// after its own transaction.
func (s *Store) Stage(ctx context.Context, payload []byte) (*Pin, error) {
	if len(payload) <= MaxInline {
		return nil, nil
	}
	slice := bodySlice
	if s.diskIsFull() { // the journal may be small
		slice = MaxInline
	} else if len(payload) <= maxLockedWrite {
		return nil, nil
	}
	return s.StageNow(ctx, payload, slice)
}

func (s *Store) diskIsFull() (full bool) {
	_ = s.guard(func() error { // the transaction that follows reports a fault
		full = s.j.Shared().DiskFull.Load() != 0
		return nil
	})
	return full
}

// StageNow is Stage for a payload of any size but 0, written so many bytes at a time.
func (s *Store) StageNow(ctx context.Context, payload []byte, slice int) (*Pin, error) {
	p, done := s.newPin(Body{ID: s.newID(), Size: uint32(len(payload))}), 0
	err := s.Add(ctx, min(slice, len(payload)), func(tx *Tx) error {
		if done == 0 {
			p.put(tx)
		}
		n := min(slice, len(payload)-done)
		tx.WriteBody(p.Body, done, payload[done:done+n])
		failpoint.Hit("body.slice")
		if done += n; done < len(payload) {
			return tx.Continue()
		}
		return nil
	})
	if err != nil {
		if done > 0 {
			p.Release()
		}
		return nil, Unfinished(err)
	}
	return p, nil
}

// Body returns a payload as a body: the one that [Store.Stage] has written, or if staged is
// nil a new one. The transaction must give it to a row or a list entry.
func (tx *Tx) Body(payload []byte, staged *Pin) Body {
	if staged != nil {
		return staged.Body
	}
	body := Body{ID: tx.s.newID(), Size: uint32(len(payload))}
	tx.WriteBody(body, 0, payload)
	return body
}

// ErrBodyGone means that the last reference to a body was removed while it was being read.
var ErrBodyGone = errors.New("the body has been removed")

// ReadBody returns a copy of a body of any size. It takes the write lock only for slices
// that it has to read from the database file.
func (s *Store) ReadBody(ctx context.Context, body Body) (payload []byte, err error) {
	if s.reader != nil {
		return s.reader.readBody(ctx, body)
	}
	defer s.catch(&err, debug.SetPanicOnFault(true))
	return s.readBody(ctx, body)
}

func (s *Store) readBody(ctx context.Context, body Body) ([]byte, error) {
	payload := []byte{}
	for done := 0; done < int(body.Size); {
		var data []byte
		var seg journal.Segment
		s.mu.Lock()
		err := s.catchUpAndUnlock(func() {
			if found, in := s.index.BodyInChain(body, done); found != nil && !s.private {
				data, seg = found, *in
			}
		})
		if err != nil {
			return nil, err
		}
		if done == 0 && len(data) == int(body.Size) { // a clone is not zeroed first
			if payload = slices.Clip(bytes.Clone(data)); seg.Intact() {
				return payload, nil
			}
			continue
		}
		if len(payload) == 0 {
			payload = make([]byte, body.Size)
		}
		if n := copy(payload[done:], data); n > 0 && seg.Intact() {
			done += n
			continue
		}
		slice := payload[done:min(done+bodySlice, len(payload))]
		clear(slice) // takes the page faults outside the lock
		err = s.runUncaught(ctx, roomRequest{}, func(tx *Tx) error {
			if s.j.GiveWay(); !tx.CopyBody(slice, body, done) {
				return ErrBodyGone
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
		done += len(slice)
	}
	return payload, nil
}

// sweepPins removes the pins of dead handles.
func (s *Store) sweepPins(ctx context.Context) error {
	return s.Walk(ctx, pinBucket, nil, func(tx *Tx, key, _ []byte) error {
		if len(key) < 8 || !tx.Alive(Owner(be.Uint64(key))) {
			tx.Delete(pinBucket, key)
		}
		return nil
	})
}

// checkBodies verifies that the journal's rows and entries refer to bodies that exist.
func checkBodies(tx *Tx) (faults []error) {
	pinned := map[uint64]bool{} // these may be still being written
	for r := range tx.Rows(pinBucket, nil, nil) {
		pinned[r.Body.ID] = true
	}
	for _, body := range tx.s.index.Bodies(tx.s.j.Slots()) {
		if !pinned[body.ID] && !tx.CopyBody(make([]byte, min(body.Size, 1)), body, int(body.Size)-1) {
			faults = append(faults, index.MissingBody(body))
		}
	}
	return faults
}
