package durable

import (
	"context"
	"fmt"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// A log is a subscriber in the buckets of package schema, whose list reading does not trim. Its entries
// are those of a backlog. An entry's sequence number is 1 more than its place in the list.
//
//	logs          field(name)  -> id
//	logs.entries  the list id  -> its entries
const (
	logsBucket store.Bucket = "logs"
)

// A logTx is one log inside one transaction.
//
// Which entries a log has follows from its limits, its tail and the time: see keeps. Its list may
// still have older ones, which no reader is shown. So a limit is exact, and takes effect without
// a write.
type logTx struct {
	*schema.Record
	tx   *store.Tx
	list *store.List
	now  schema.Nanos
}

// OpenLog starts work on the log r.
func OpenLog(tx *store.Tx, r *schema.Record, now schema.Nanos) logTx {
	return logTx{Record: r, tx: tx, list: tx.List(r.Inbox()), now: now}
}

// keeps reports whether the entry at a position before the tail is within the limits. The limit
// in bytes never removes the newest.
func (lt logTx) keeps(at store.Position) bool {
	tail := lt.list.Tail()
	if left := tail.Seq - at.Seq; at.Seq < lt.Floor || lt.MaxEntries > 0 && left > lt.MaxEntries ||
		lt.Limit > 0 && left > 1 && tail.Bytes()-at.Bytes() > lt.Limit {
		return false
	}
	return lt.MaxAge == 0 || lt.timeAt(at).Add(lt.MaxAge) >= lt.now
}

// timeAt returns when the entry at a position was published.
func (lt logTx) timeAt(at store.Position) schema.Nanos { return lt.TimeAt(lt.list, at) }

// head returns the position of the log's oldest entry, or the tail if it has none.
func (lt logTx) head() store.Position { return lt.firstKept(lt.list.Head()) }

// firstKept returns the first position from at on whose entry the log has, or else the tail.
func (lt logTx) firstKept(at store.Position) store.Position {
	if head := lt.list.Head(); at.Seq < head.Seq {
		at = head
	}
	return seek(lt.list, at, lt.keeps)
}

// nearSteps is how many entries seek tries one by one, before a binary search is cheaper.
const nearSteps = 256

// seek returns the first position from at on for which found is true, or else the tail. found
// must stay true for all later entries.
func seek(list *store.List, at store.Position, found func(store.Position) bool) store.Position {
	for range nearSteps {
		if at == list.Tail() || found(at) {
			return at
		}
		at = list.Skip(at)
	}
	return list.Search(at, func(at store.Position, _ []byte) bool { return found(at) })
}

// place returns the position at which a reader starts, and how many of the entries that it asks
// for are gone.
func (lt logTx) place(from engine.Start) (at store.Position, missed uint64, err error) {
	switch from.Kind {
	case engine.StartNow:
		return lt.list.Tail(), 0, nil
	case engine.StartAfter:
		return lt.placeAfter(from.Seq, from.Time)
	case engine.StartSince:
		since := schema.Nanos(from.Time.UnixNano())
		return seek(lt.list, lt.head(), func(at store.Position) bool { return lt.timeAt(at) >= since }), 0, nil
	}
	return lt.head(), 0, nil
}

// placeAfter is place for the entry after seq. published is when seq must have been, unless zero.
func (lt logTx) placeAfter(seq uint64, published time.Time) (at store.Position, missed uint64, err error) {
	if last := lt.list.Tail().Seq; seq > last {
		return at, 0, fmt.Errorf("%w: it ends at %d, before %d", pubsub.ErrRewound, last, seq)
	}
	head := lt.head()
	if seq <= head.Seq {
		return head, head.Seq - seq, nil
	}
	at = seekSeq(lt.list, head, seq-1)
	if !published.IsZero() && !lt.timeAt(at).Time().Equal(published) {
		return at, 0, fmt.Errorf("%w: its entry %d is another", pubsub.ErrRewound, seq)
	}
	return lt.list.Skip(at), 0, nil
}

// seekSeq returns the position, from at on, that has seq entries before it.
func seekSeq(list *store.List, at store.Position, seq uint64) store.Position {
	return seek(list, at, func(at store.Position) bool { return at.Seq >= seq })
}

// Trim frees the space of the entries that are past the limits. It reports false if it has left
// some of them for another transaction.
func (lt logTx) Trim() (done bool) {
	head, done := lt.head(), true
	if lt.Replayed && head != lt.list.Head() {
		head, done = lt.handOver(head)
	}
	lt.list.Trim(head)
	return done
}

// SweepLogs trims the logs that no publish has trimmed: those that have aged, and those that still
// have history to hand over.
func SweepLogs(ctx context.Context, s *store.Store) error {
	return s.Walk(ctx, logsBucket, nil, func(tx *store.Tx, _, id []byte) error {
		r, err := schema.GetRecord(tx, string(id))
		if err != nil || !r.IsLog {
			return nil //nolint:nilerr // reporting damage is for Check
		}
		lt := OpenLog(tx, r, schema.Now(tx))
		if r.Replayed && !tx.DiskFull() && lt.head() != lt.list.Head() {
			if err := tx.Admit(smallBytes); err != nil {
				return err
			}
		}
		if !lt.Trim() {
			return tx.Continue()
		}
		return nil
	})
}
