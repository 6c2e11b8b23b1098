package store

import (
	"encoding/binary"
	"path/filepath"
	"testing"
	"time"
)

// A handle remembers ranges in which it found only deleted rows, and must not jump over a row that
// another handle has put there, whether or not it has replayed that.
func TestScanFindsARowPutAmongDeletedOnes(t *testing.T) {
	ok := func(err error) {
		if t.Helper(); err != nil {
			t.Fatal(err)
		}
	}
	for _, folded := range []bool{false, true} {
		path := filepath.Join(t.TempDir(), "db")
		open := func() *Store {
			s, err := Open(path, Options{MaintenanceInterval: time.Hour})
			ok(err)
			t.Cleanup(func() { ok(s.Close()) })
			return s
		}
		reader, writer := open(), open()
		write := func(from, to byte, value []byte) {
			ok(writer.Update(t.Context(), func(tx *Tx) error {
				for key := from; key < to; key++ {
					if value == nil {
						tx.Delete("rows", []byte{key})
					} else {
						tx.Put("rows", []byte{key}, value)
					}
				}
				return nil
			}))
		}
		wantFirst := func(want byte) {
			ok(reader.View(t.Context(), func(tx *Tx) error {
				if key, _ := tx.First("rows", nil); string(key) != string([]byte{want}) {
					t.Errorf("folded %v: the first key is %v, want %d", folded, key, want)
				}
				return nil
			}))
		}
		write(1, 101, []byte("x"))
		ok(writer.Checkpoint(t.Context()))
		write(1, 100, nil)
		wantFirst(100)
		if write(50, 51, []byte("x")); folded {
			ok(writer.Checkpoint(t.Context()))
		}
		write(200, 201, []byte("x"))
		wantFirst(50)
	}
}

// Scans step over deleted rows until a checkpoint, so many deletions bring one about.
func TestManyDeletionsEndASegment(t *testing.T) {
	const rows = 40_000 // their deletions take a tenth of a segment
	s, err := Open(filepath.Join(t.TempDir(), "db"), Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	each := func(change func(tx *Tx, key []byte)) {
		var next uint32
		err := s.Update(t.Context(), func(tx *Tx) error {
			for ; next < rows; next++ {
				if tx.OverBudget() {
					return tx.Continue()
				}
				change(tx, binary.BigEndian.AppendUint32(nil, next))
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	each(func(tx *Tx, key []byte) { tx.Put("rows", key, nil) })
	if err := s.Checkpoint(t.Context()); err != nil {
		t.Fatal(err)
	}
	before := s.j.Tail().Seq()
	each(func(tx *Tx, key []byte) { tx.Delete("rows", key) })
	if segments := s.j.Tail().Seq() - before; segments != 2 {
		t.Errorf("the deletions are in %d segments, want 2", segments)
	}
}
