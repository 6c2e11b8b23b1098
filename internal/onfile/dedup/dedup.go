// Package dedup remembers, in a database file, the ids of messages that are not to be published
// again.
//
//	dedup         field(channel) id          -> when its window ends
//	dedup.expiry  that time, and that key    -> nothing
//	dedup.summary "summary"                  -> the number of ids, and a time before which none expires
//
// Times are in microseconds: big-endian in 64 bits, and varints in the summary. An id whose window
// is over counts for nothing. Each new id removes two such, and a sweep removes the rest.
package dedup

import (
	"bytes"
	"context"
	"encoding/binary"
	"math"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

const (
	idsBucket     store.Bucket = "dedup"
	expiryBucket  store.Bucket = "dedup.expiry"
	summaryBucket store.Bucket = "dedup.summary"
)

var (
	be         = binary.BigEndian
	summaryKey = []byte("summary")
)

// Register adds the sweep and the check of the ids to a store.
func Register(s *store.Store) {
	s.Register(store.System{Check: check, Sweep: func(ctx context.Context) (int, error) {
		_, err := Count(ctx, s)
		return 0, err
	}})
}

type summary struct {
	count    uint64
	earliest engine.Micros
}

func getSummary(tx *store.Tx) summary {
	value := tx.Get(summaryBucket, summaryKey)
	if value == nil {
		return summary{earliest: math.MaxInt64}
	}
	d := store.NewDecoder(value)
	s := summary{d.Uint(), engine.Micros(d.Uint())}
	tx.CheckDecoded(&d, summaryBucket, summaryKey)
	return s
}

func (s summary) put(tx *store.Tx) {
	if s.count == 0 {
		tx.Delete(summaryBucket, summaryKey)
		return
	}
	var buffer [2 * binary.MaxVarintLen64]byte
	tx.Put(summaryBucket, summaryKey, store.AppendUints(buffer[:0], s.count, uint64(s.earliest)))
}

// expiryOf returns when the window of a key ends, or 0 if it has none.
func expiryOf(tx *store.Tx, key []byte) engine.Micros {
	value := tx.Get(idsBucket, key)
	if value == nil {
		return 0
	} else if len(value) != 8 {
		tx.Fail(store.Corrupt("the row %.60q in %s is malformed", key, idsBucket))
	}
	return engine.Micros(be.Uint64(value))
}

func expiryKey(expiry engine.Micros, key []byte) []byte {
	return append(be.AppendUint64(make([]byte, 0, 8+len(key)), uint64(expiry)), key...)
}

// MarkDuplicates sets Result.Duplicate in the sends that repeat a remembered id, or that of an
// earlier send. It writes nothing.
func MarkDuplicates(tx *store.Tx, sends []engine.SendStep, now engine.Micros) {
	var key []byte
	seen := map[string]bool{}
	for i := range sends {
		if s := &sends[i]; s.DedupID != "" {
			key = engine.AppendDedupKey(key[:0], s)
			if s.Result.Duplicate = seen[string(key)] || expiryOf(tx, key) > now; i+1 < len(sends) {
				seen[string(key)] = true
			}
		}
	}
}

// Remember starts the windows of the sends that MarkDuplicates has not marked.
func Remember(tx *store.Tx, sends []engine.SendStep, now engine.Micros) {
	var key []byte
	sum, added := getSummary(tx), 0
	for i := range sends {
		s := &sends[i]
		if s.DedupID == "" || s.Result.Duplicate {
			continue
		}
		key = engine.AppendDedupKey(key[:0], s)
		if old := expiryOf(tx, key); old != 0 {
			tx.Delete(expiryBucket, expiryKey(old, key))
			sum.count--
		}
		expiry := now.Add(s.DedupWindow)
		indexKey := expiryKey(expiry, key)
		tx.Put(idsBucket, key, indexKey[:8])
		tx.Put(expiryBucket, indexKey, nil)
		sum.count, sum.earliest, added = sum.count+1, min(sum.earliest, expiry), added+1
	}
	sum.reclaim(tx, now, func(removed int) bool { return removed >= 2*added || removed >= 2 && tx.OverBudget() })
	// Also if all were duplicates. With SyncAlways, that write makes sure of the originals, whose
	// sender may have died before its sync.
	sum.put(tx)
}

// reclaim removes expired ids until it has done enough.
func (s *summary) reclaim(tx *store.Tx, now engine.Micros, enough func(removed int) bool) {
	if s.earliest > now {
		return
	}
	removed := 0
	for key := range tx.Scan(expiryBucket, nil) {
		if len(key) <= 8 || s.count == 0 {
			continue // reporting damage is for check
		}
		if s.earliest = engine.Micros(be.Uint64(key)); s.earliest > now || enough(removed) {
			return
		}
		tx.Delete(idsBucket, key[8:])
		tx.Delete(expiryBucket, key)
		s.count, removed = s.count-1, removed+1
	}
	s.earliest = math.MaxInt64
}

// Count removes the ids that have expired, in slices, and returns how many others there are.
func Count(ctx context.Context, s *store.Store) (count int64, err error) {
	now := engine.Micros(s.Now().UnixMicro())
	err = s.View(ctx, func(tx *store.Tx) error {
		sum := getSummary(tx)
		if count = int64(sum.count); sum.earliest > now {
			return nil
		}
		if err := tx.Reserve(0); err != nil {
			return err
		}
		sum.reclaim(tx, now, func(int) bool { return tx.OverBudget() })
		sum.put(tx)
		return tx.Continue()
	})
	return count, err
}

// check verifies that the three buckets agree.
func check(tx *store.Tx) (faults []error) {
	sum := getSummary(tx)
	var ids, indexed uint64
	for range tx.Scan(idsBucket, nil) {
		ids++
	}
	for key := range tx.Scan(expiryBucket, nil) {
		if indexed++; len(key) <= 8 || !bytes.Equal(tx.Get(idsBucket, key[8:]), key[:8]) {
			faults = append(faults, store.Corrupt("%s has %.60q, and %s does not", expiryBucket, key, idsBucket))
		} else if indexed == 1 && engine.Micros(be.Uint64(key)) < sum.earliest {
			faults = append(faults, store.Corrupt("%s has an id that expires before the time in %s", expiryBucket, summaryBucket))
		}
	}
	if ids != indexed || ids != sum.count {
		faults = append(faults, store.Corrupt("%s has %d ids, %s has %d, and %s counts %d", idsBucket, ids, expiryBucket, indexed, summaryBucket, sum.count))
	}
	return faults
}
