// Package schedule keeps, in a database file, the messages that are to be published later. Every
// handle waits for the store's alarm, which rings no later than the first of them is due, and
// whichever comes first publishes them (publish.go).
//
//	schedule        due seq  -> the message, as engine.AppendScheduled has it; its payload may be a body
//	schedule.count  "count"  -> the number of messages
//	schedule.count  "floor"  -> a key of schedule before which there is no message
//
// due, in microseconds, and seq are big-endian 64-bit numbers.
package schedule

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"iter"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/dedup"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub"
	"github.com/rlitego/rlite-go/internal/store"
)

const (
	messagesBucket store.Bucket = "schedule"
	countBucket    store.Bucket = "schedule.count"
)

var (
	be       = binary.BigEndian
	countKey = []byte("count")
	floorKey = []byte("floor")
)

// An Engine is the [engine.Schedule] on a database file.
type Engine struct {
	store  *store.Store
	pubsub *filepubsub.Engine
}

func keyOf(id engine.ScheduleID) []byte {
	return be.AppendUint64(be.AppendUint64(make([]byte, 0, 16), uint64(id.Due)), id.Seq)
}

// parse reads a row. The payload is valid until the transaction ends, and empty if it is a body.
func parse(row store.Row) (engine.Scheduled, error) {
	p, ok := engine.ParseScheduled(row.Value)
	if !ok || len(row.Key) != 16 || !row.Body.None() && len(p.Payload) > 0 {
		return engine.Scheduled{}, store.Corrupt("the row %x in %s is malformed", row.Key, messagesBucket)
	}
	return engine.Scheduled{ID: engine.ScheduleID{Due: engine.Micros(be.Uint64(row.Key)), Seq: be.Uint64(row.Key[8:])}, Publication: p}, nil
}

func count(tx *store.Tx) int64 {
	value := tx.Get(countBucket, countKey)
	if value == nil {
		return 0
	}
	d := store.NewDecoder(value)
	n := d.Uint()
	tx.CheckDecoded(&d, countBucket, countKey)
	return int64(n)
}

func addToCount(tx *store.Tx, change int) {
	if n := count(tx) + int64(change); n > 0 {
		tx.Put(countBucket, countKey, store.AppendUints(nil, uint64(n)))
	} else {
		tx.Delete(countBucket, countKey)
	}
}

// rowsFrom yields the rows of the messages from a key on. A scan has to step over each deleted row
// that is still in the journal, so it starts no earlier than the floor.
func rowsFrom(tx *store.Tx, from []byte) iter.Seq[store.Row] {
	if floor := tx.Get(countBucket, floorKey); bytes.Compare(floor, from) > 0 {
		from = floor
	}
	return tx.Rows(messagesBucket, nil, from)
}

// nextDue returns when the first message is due, or 0 if there is none.
func nextDue(tx *store.Tx) engine.Micros {
	for row := range rowsFrom(tx, nil) {
		if len(row.Key) >= 8 {
			return engine.Micros(be.Uint64(row.Key))
		}
	}
	return 0
}

// Add stores the sends that have been given a Result.Scheduled.
func Add(tx *store.Tx, sends []engine.SendStep) {
	var value []byte
	added, earliest, floor := 0, engine.Micros(tx.Alarm()), tx.Get(countBucket, floorKey)
	for i := range sends {
		s := &sends[i]
		if s.Result.Scheduled.Seq == 0 {
			continue
		}
		p, body := s.Publication, store.Body{}
		if store.NeedsBody(len(p.Payload), 1) {
			p.Payload, body = nil, tx.Body(p.Payload, s.Staged)
		}
		value = engine.AppendScheduled(value[:0], &p)
		key := keyOf(s.Result.Scheduled)
		if bytes.Compare(key, floor) < 0 { // the clock has been set back
			floor = nil
			tx.Delete(countBucket, floorKey)
		}
		tx.PutRow(messagesBucket, store.Row{Key: key, Value: value, Body: body})
		added, earliest = added+1, min(earliest, s.At)
	}
	addToCount(tx, added)
	tx.SetAlarm(int64(earliest))
}

// Limits on the messages that one transaction lists or publishes. It takes at least one.
const sliceMessages, sliceBytes = 256, 64 << 10

// Scheduled implements [engine.Schedule].
func (e *Engine) Scheduled(ctx context.Context, after engine.ScheduleID) (page []engine.Scheduled, err error) {
	var body store.Body // of the last message
	err = e.store.View(ctx, func(tx *store.Tx) error {
		size := 0
		for row := range rowsFrom(tx, append(keyOf(after), 0)) {
			m, err := parse(row)
			if err != nil {
				return err
			}
			m.Payload = bytes.Clone(m.Payload)
			if page, body, size = append(page, m), row.Body, size+len(row.Value); len(page) == sliceMessages || size >= sliceBytes || !body.None() {
				break
			}
		}
		return nil
	})
	if last := len(page) - 1; err == nil && !body.None() {
		if page[last].Payload, err = e.store.ReadBody(ctx, body); errors.Is(err, store.ErrBodyGone) { // published or cancelled meanwhile
			if last == 0 {
				return e.Scheduled(ctx, page[0].ID)
			}
			return page[:last], nil
		}
	}
	return page, err
}

// Cancel implements [engine.Schedule].
func (e *Engine) Cancel(ctx context.Context, id engine.ScheduleID) (found bool, err error) {
	key := keyOf(id)
	err = e.store.Update(ctx, func(tx *store.Tx) error {
		if found = tx.Get(messagesBucket, key) != nil; found {
			tx.Delete(messagesBucket, key)
			addToCount(tx, -1)
		}
		return nil
	})
	return found, err
}

// Info implements [engine.Schedule].
func (e *Engine) Info(ctx context.Context) (info engine.ScheduleInfo, err error) {
	if info.DedupIDs, err = dedup.Count(ctx, e.store); err != nil && !store.IsDiskFull(err) {
		return info, err
	}
	err = e.store.View(ctx, func(tx *store.Tx) error {
		info.Scheduled, info.NextDue = count(tx), nextDue(tx)
		return nil
	})
	return info, err
}

// check verifies that every message is well formed, counted, and not below the floor.
func check(tx *store.Tx) (faults []error) {
	var n int64
	for row := range tx.Rows(messagesBucket, nil, nil) {
		if _, err := parse(row); err != nil {
			faults = append(faults, err)
		}
		n++
	}
	if first, _ := tx.First(messagesBucket, nil); n > 0 && bytes.Compare(first, tx.Get(countBucket, floorKey)) < 0 {
		faults = append(faults, store.Corrupt("the row %x in %s is below the floor", first, messagesBucket))
	}
	if counted := count(tx); counted != n {
		faults = append(faults, store.Corrupt("%s has %d messages, and %s counts %d", messagesBucket, n, countBucket, counted))
	}
	return faults
}
