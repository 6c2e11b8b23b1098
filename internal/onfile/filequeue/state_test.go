package filequeue

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

func openEngine(t *testing.T, path string, options store.Options) *Engine {
	t.Helper()
	s, err := store.Open(path, options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return New(s)
}

func wantBound(t *testing.T, e *Engine, want int) {
	t.Helper()
	if info, err := e.Info(t.Context(), &engine.QueueRef{Name: "q"}); err != nil || info.Bound != want {
		t.Fatalf("Info = %+v, %v; want the bound %d", info, err, want)
	}
}

func TestFailedChangeIsNotKept(t *testing.T) {
	e, failure := openEngine(t, filepath.Join(t.TempDir(), "test.db"), store.Options{}), errors.New("failed")
	if err := e.Create(t.Context(), "q", 1); err != nil {
		t.Fatal(err)
	}
	for _, saved := range []bool{false, true} {
		err := e.update(t.Context(), &engine.QueueRef{Name: "q"}, func(s *state) error {
			if s.bound, s.changed = 2, true; saved {
				s.save()
				s.tx.Fail(s.load(s.tx, &engine.QueueRef{Name: "q"}))
			}
			return failure
		})
		if !errors.Is(err, failure) {
			t.Fatal(err)
		}
		wantBound(t, e, 1)
	}
}

// Each copy of the data that a read-only handle moves to starts with the same versions.
func TestReadOnlyHandleForgetsTheRecord(t *testing.T) {
	path := filepath.Join(t.TempDir(), "test.db")
	var reader *Engine
	for bound := 1; bound <= 3; bound++ {
		writer := openEngine(t, path, store.Options{})
		if bound > 1 {
			if err := writer.Delete(t.Context(), &engine.QueueRef{Name: "q"}); err != nil {
				t.Fatal(err)
			}
		}
		if err := errors.Join(writer.Create(t.Context(), "q", bound), writer.store.Close()); err != nil {
			t.Fatal(err)
		}
		if reader == nil {
			reader = openEngine(t, path, store.Options{ReadOnly: true})
		}
		wantBound(t, reader, bound)
	}
}
