package store

import (
	"errors"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// A handle remembers where its scans met only deleted rows. No rollback, checkpoint or compaction, and
// no write of another handle, may make it skip a row that exists.
func TestScansOverDeletedRowsAgainstModel(t *testing.T) {
	ctx, path, random := t.Context(), filepath.Join(t.TempDir(), "db"), rand.New(rand.NewPCG(1, 2))
	handles := []*Store{openWithInterval(t, path, time.Hour), openWithInterval(t, path, time.Hour)}
	model, rollBack := map[string]bool{}, errors.New("roll back")
	change := func(tx *Tx, rows map[string]bool) {
		from, count, put := random.IntN(200), []int{1, 1, 1, 60}[random.IntN(4)], random.IntN(2) == 0
		for n := from; n < min(from+count, 200); n++ {
			if key := []byte{byte(n)}; put {
				tx.Put("rows", key, nil)
				rows[string(key)] = true
			} else {
				tx.Delete("rows", key)
				delete(rows, string(key))
			}
		}
	}
	for step := range 1500 {
		s, next := handles[random.IntN(len(handles))], maps.Clone(model)
		if step%500 == 250 {
			dberr.Must(s.Compact(ctx, nil))
		} else if random.IntN(30) == 0 {
			dberr.Must(s.Checkpoint(ctx))
		}
		var got []string
		err := s.Add(ctx, 8<<10, func(tx *Tx) error {
			for range random.IntN(4) {
				change(tx, next)
			}
			for key := range tx.Scan("rows", nil) {
				got = append(got, string(key))
			}
			if random.IntN(30) == 0 {
				return rollBack
			}
			return nil
		})
		if want := slices.Sorted(maps.Keys(next)); !slices.Equal(got, want) {
			t.Fatalf("step %d: the scan gives %x, want %x", step, got, want)
		}
		if !errors.Is(err, rollBack) {
			dberr.Must(err)
			model = next
		}
	}
}
