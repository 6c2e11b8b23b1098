package durable

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// pageBytes is about the most that a reader copies in one transaction. It is small, so that a
// publisher never waits long behind a reader.
const pageBytes = 32 << 10

// A logReader is the [engine.LogReader] on a database file. Under the write lock it only copies
// entries, and it parses them afterwards.
//
// It syncs the journal before it returns an entry that may not be on disk. A power loss therefore
// takes back only entries that nobody has seen, and their numbers can be given out again.
type logReader struct {
	log    *fileLog
	from   engine.Start
	follow bool

	record  *schema.Record // nil before the first transaction
	version uint64         // of the bucket subscriptions, when record was read
	at      store.Position
	end     uint64 // the last sequence number to read, unless follow is set
	synced  uint64 // the entries up to this number are on disk

	page   engine.LogPage
	start  store.Position // of the page
	frames []byte         // the page's entries, each after its length as a u32
	bodies []copiedBody   // of those that have one
	unread store.Body     // of the page's only entry, if that is too large to read under the lock
	parser schema.ReplyParser
}

// A copiedBody is the payload of the entry seq.
type copiedBody struct {
	seq     uint64
	payload []byte
}

func (l *fileLog) NewReader(from engine.Start, follow bool) engine.LogReader {
	return &logReader{log: l, from: from, follow: follow}
}

func (r *logReader) Read(ctx context.Context, wait bool) (engine.LogPage, error) {
	s := r.log.engine.store
	clear(r.page.Entries)
	r.page = engine.LogPage{Entries: r.page.Entries[:0]}
	for gone := (store.Body{}); ; {
		if err := s.View(ctx, func(tx *store.Tx) error { return r.copyPage(tx, wait) }); err != nil {
			return engine.LogPage{}, err
		}
		if r.unread.None() {
			break
		}
		var err error
		if r.bodies[0].payload, err = s.ReadBody(ctx, r.unread); err == nil {
			break
		} else if !errors.Is(err, store.ErrBodyGone) {
			return engine.LogPage{}, err
		} else if r.unread == gone { // the entry is still there, so no limit has removed it
			return engine.LogPage{}, store.Corrupt("entry %d has lost its payload", r.at.Seq)
		}
		r.at, gone = r.start, r.unread
	}
	if err := r.parsePage(); err != nil {
		return engine.LogPage{}, err
	}
	if !r.page.Empty() && r.at.Seq > r.synced {
		if err := s.Sync(); err != nil {
			return engine.LogPage{}, err
		}
		r.synced = r.page.LastSeq
	}
	return r.page, nil
}

// open returns the log, and at the first call finds the reader's start.
func (r *logReader) open(tx *store.Tx) (lt logTx, err error) {
	first := r.record == nil
	if version := tx.Version(schema.SubscriptionsBucket); first || version != r.version {
		current, err := r.log.find(tx)
		if err != nil {
			return lt, err
		} else if !first && current.ID != r.record.ID {
			return lt, pubsub.ErrNotFound
		}
		r.record, r.version = current, version
	}
	if lt = OpenLog(tx, r.record, schema.Now(tx)); first {
		r.at, r.page.Missed, err = lt.place(r.from)
		r.end = lt.list.Tail().Seq
	}
	return lt, err
}

// copyPage is the transaction.
func (r *logReader) copyPage(tx *store.Tx, wait bool) error {
	lt, err := r.open(tx)
	if err != nil {
		return err
	}
	if r.follow {
		r.end = lt.list.Tail().Seq
	}
	if r.at.Seq < r.end {
		next := lt.firstKept(r.at)
		r.page.Missed, r.at = r.page.Missed+min(next.Seq, r.end)-r.at.Seq, next
	}
	r.page.LastSeq, r.start, r.frames, r.bodies, r.unread = r.end, r.at, r.frames[:0], r.bodies[:0], store.Body{}
	for limit := r.at.Off + pageBytes; r.at.Seq < r.end && r.at.Off < limit; {
		if frames, next := lt.list.Frames(r.at, r.end, int(limit-r.at.Off)); len(frames) > 0 {
			r.frames, r.at = append(r.frames, frames...), next
			continue
		}
		data, body, next := lt.list.Entry(r.at)
		if body.Size > 2*pageBytes {
			if r.at != r.start {
				break
			}
			r.unread, r.bodies = body, append(r.bodies, copiedBody{seq: next.Seq})
		}
		r.frames, r.at = append(binary.BigEndian.AppendUint32(r.frames, uint32(len(data))), data...), next
		if !body.None() && r.unread.None() {
			r.bodies = append(r.bodies, copiedBody{next.Seq, tx.ReadBody(body)})
		}
	}
	if wait && r.at == r.start && r.page.Missed == 0 {
		return tx.Wait(store.Wait{Event: lt.WorkEvent()})
	}
	tx.GiveWay()
	return nil
}

// parsePage turns the copies into the page's entries.
func (r *logReader) parsePage() error {
	defer clear(r.bodies)
	count, frames, bodies := int(r.at.Seq-r.start.Seq), r.frames, r.bodies
	entries := slices.Grow(r.page.Entries, count)[:count]
	for i := range entries {
		const lengthSize = 4
		e, data := &entries[i], frames[lengthSize:][:binary.BigEndian.Uint32(frames)]
		e.Seq, e.Time, frames = r.start.Seq+uint64(i)+1, schema.TrailerOf(data).Time.Time(), frames[lengthSize+len(data):]
		var payload []byte
		if len(bodies) > 0 && bodies[0].seq == e.Seq {
			payload, bodies = bodies[0].payload, bodies[1:]
		}
		if !r.parser.ParseStored(&e.Message, &e.Headers, data, payload) {
			return store.Corrupt("entry %d is malformed", e.Seq)
		}
	}
	r.page.Entries = entries
	return nil
}
