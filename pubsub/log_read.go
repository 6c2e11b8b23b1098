package pubsub

import (
	"context"
	"iter"
	"math"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
)

// An Entry is a message in a log.
type Entry struct {
	Message
	Seq     uint64            // runs from 1 without gaps
	Time    time.Time         // when the message was published
	Headers map[string]string // nil if the message has none
	Key     string            // empty if the message has none
	// Remaining is how many later entries the reader knew of when it got this one. At 0 the reader
	// has caught up, which is the moment to flush what it has buffered.
	Remaining uint64
}

// A Start is the place in a log at which to begin. The zero Start is [FromStart].
type Start struct{ start engine.Start }

var (
	// FromStart begins with the oldest entry that the log still has.
	FromStart = Start{}
	// FromNow begins with the next message to be published.
	FromNow = Start{engine.Start{Kind: engine.StartNow}}
)

// After begins with the entry seq+1. If the log has not got as far as seq, the reader gets
// [ErrRewound].
func After(seq uint64) Start { return Start{engine.Start{Kind: engine.StartAfter, Seq: seq}} }

// AfterEntry is After for a reader that has kept the entry's Time as well as its Seq. It also
// gets [ErrRewound] if the log has another entry under that number.
func AfterEntry(seq uint64, published time.Time) Start {
	return Start{engine.Start{Kind: engine.StartAfter, Seq: seq, Time: storable(published)}}
}

// Since begins with the oldest entry that was published at t or later.
func Since(t time.Time) Start { return Start{engine.Start{Kind: engine.StartSince, Time: storable(t)}} }

// storable returns the nearest time that 63 bits of Unix nanoseconds hold.
func storable(t time.Time) time.Time {
	if earliest := time.Unix(0, 0); t.Before(earliest) {
		return earliest
	}
	if latest := time.Unix(0, math.MaxInt64); t.After(latest) {
		return latest
	}
	return t
}

// Entries yields the entries from a start up to the one that is the newest when the loop begins.
//
// In place of entries that the limits have removed it yields a [DroppedError] with their exact
// number, and goes on. It ends after any other error. On a file, it yields only entries that a
// power loss cannot take back, and first syncs the journal if need be.
func (l *Log) Entries(ctx context.Context, from Start) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		l.read(ctx, l.state().Engine.NewReader(from.start, false), from, false, yield)
	}
}

// Follow is Entries, and then yields each new entry until ctx ends. With [FromNow], it yields
// every publish that starts after Follow itself returns.
func (l *Log) Follow(ctx context.Context, from Start) iter.Seq2[Entry, error] {
	var placed atomic.Pointer[engine.LogReader] // for the first loop
	var err error
	if from.start.Kind == engine.StartNow {
		reader := l.state().Engine.NewReader(from.start, true)
		_, err = reader.Read(ctx, false)
		placed.Store(&reader)
	}
	return func(yield func(Entry, error) bool) {
		switch reader := placed.Swap(nil); {
		case reader == nil:
			l.read(ctx, l.state().Engine.NewReader(from.start, true), from, true, yield)
		case err != nil:
			yield(Entry{}, l.wrap(err))
		default:
			l.read(ctx, *reader, from, true, yield)
		}
	}
}

func (l *Log) read(ctx context.Context, reader engine.LogReader, from Start, follow bool, yield func(Entry, error) bool) {
	early := from.start.Kind == engine.StartSince // the time may still be to come
	for {
		page, err := reader.Read(ctx, follow)
		if err != nil {
			yield(Entry{}, l.wrap(err))
			return
		}
		if page.Empty() || page.Missed > 0 && !yield(Entry{}, l.wrap(&DroppedError{Count: page.Missed})) {
			return
		}
		for i := range page.Entries {
			e := &page.Entries[i]
			if early = early && e.Time.Before(from.start.Time); early {
				continue
			}
			if err := ctx.Err(); err != nil {
				yield(Entry{}, l.wrap(err))
				return
			}
			if !yield(Entry{Message: messageOf(e.Message), Seq: e.Seq, Time: e.Time, Headers: e.Headers.Decode(), Key: e.Headers.Key(), Remaining: page.LastSeq - e.Seq}, nil) {
				return
			}
		}
	}
}
