package store

import (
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
