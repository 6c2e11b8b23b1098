package index

import (
	"bytes"
	"iter"
	"slices"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
)

// Scan yields the rows whose keys start with prefix, in order. The loop may
// change the map, and sees what it changes further on.
func (tx *Tx) Scan(bucket Bucket, prefix []byte) iter.Seq2[[]byte, []byte] {
	return tx.ScanFrom(bucket, prefix, prefix)
}

// ScanFrom is Scan starting at the key from, which starts with prefix.
func (tx *Tx) ScanFrom(bucket Bucket, prefix, from []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		s := tx.newScan(bucket, prefix, from)
		for r := s.next(); r.Key != nil && yield(r.Key, r.Value); r = s.next() {
		}
	}
}

// Rows is ScanFrom for rows that may have bodies.
func (tx *Tx) Rows(bucket Bucket, prefix, from []byte) iter.Seq[Row] {
	return func(yield func(Row) bool) {
		s := tx.newScan(bucket, prefix, from)
		for r := s.next(); r.Key != nil && yield(r); r = s.next() {
		}
	}
}

// First returns the first row whose key starts with prefix, or a nil key.
func (tx *Tx) First(bucket Bucket, prefix []byte) (key, value []byte) {
	s := tx.newScan(bucket, prefix, prefix)
	r := s.next()
	return r.Key, r.Value
}

// A scan merges the layers' changes to a map with the rows of the database file.
type scan struct {
	tx     *Tx
	bucket Bucket
	prefix []byte

	at    []byte // the next row is at this key or later
	after bool   // or only later

	cursor boltfile.Cursor
	stored boltfile.Row // under the cursor, which is not before at
	// ahead has the next row of each sealed layer, which the loop cannot change.
	ahead    []sealedRow
	gapStart []byte // set if the scan has jumped from this key over a gap
}

func (tx *Tx) newScan(bucket Bucket, prefix, from []byte) scan {
	if len(from) == 0 {
		from = []byte{0}
	}
	s := scan{tx: tx, bucket: bucket, prefix: prefix, cursor: tx.x.host.Disk().Cursor(bucket)}
	if end := tx.gapsOf(bucket).skip(from); end != nil {
		from, s.gapStart = end, from
	}
	s.seek(from)
	return s
}

func (s *scan) seek(key []byte) {
	s.at, s.after, s.stored, s.ahead = key, false, s.cursor.Seek(key), s.ahead[:0]
	for _, y := range s.tx.x.layers {
		if y == s.tx.x.active {
			break
		}
		if t := y.tables[s.bucket]; t != nil {
			s.ahead = append(s.ahead, sealedRow{t, t.seek(key, false)})
		}
	}
}

// next returns the next row that exists, or one with a nil key.
func (s *scan) next() Row {
	first := s.gapStart
	s.gapStart = nil
	if first == nil && !s.after {
		first = s.at
	}
	for skipped := 0; ; skipped++ {
		r := s.step()
		if r.Key != nil && r.Value == nil {
			if first == nil {
				first = r.Key
			}
			if end := s.tx.gapsOf(s.bucket).skip(r.Key); end != nil {
				s.seek(end)
			}
			continue
		}
		if skipped >= leastGap {
			end := r.Key
			if end == nil {
				end = s.at
			}
			s.tx.addGap(s.bucket, first, end)
		}
		return r
	}
}

// step moves to the next key that any layer or the file has. If its row has been
// deleted, the value is nil.
func (s *scan) step() (r Row) {
	earlier := func(key []byte) bool { return key != nil && (r.Key == nil || bytes.Compare(key, r.Key) < 0) }
	if y := s.tx.x.active; y != nil && y.tables[s.bucket] != nil {
		r = y.tables[s.bucket].seek(s.at, s.after)
	}
	for _, next := range slices.Backward(s.ahead) {
		if earlier(next.Key) {
			r = next.Row
		}
	}
	if earlier(s.stored.Key) && bytes.HasPrefix(s.stored.Key, s.prefix) {
		r = s.tx.stored(s.stored)
	}
	if r.Key == nil || !bytes.HasPrefix(r.Key, s.prefix) {
		return Row{}
	}
	s.at, s.after = r.Key, true
	for i := range s.ahead {
		if next := &s.ahead[i]; bytes.Equal(next.Key, r.Key) {
			next.Row = next.table.seek(r.Key, true)
		}
	}
	if bytes.Equal(s.stored.Key, r.Key) {
		s.stored = s.cursor.Next()
	}
	return r
}

// A sealedRow is the next row of a scan in the table of a sealed layer.
type sealedRow struct {
	table *table
	Row
}
