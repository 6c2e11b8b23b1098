// Package dbtest opens databases for tests, and checks them when the test ends.
package dbtest

import (
	"context"
	"errors"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
)

// New opens a new database in a folder of its own.
func New(t testing.TB, options ...rlite.Option) *rlite.DB {
	t.Helper()
	return Open(t, filepath.Join(t.TempDir(), "test.db"), options...)
}

// Open opens the database at path. When the test ends, the database must pass
// Check, through a new handle if the test has closed this one.
func Open(t testing.TB, path string, options ...rlite.Option) *rlite.DB {
	t.Helper()
	db, err := rlite.Open(path, options...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		err := db.Check(context.Background(), nil)
		if errors.Is(err, rlite.ErrClosed) {
			if db, err = rlite.Open(db.Path(), options...); err != nil {
				t.Fatal(err)
			}
			err = db.Check(context.Background(), nil)
		}
		if err = errors.Join(err, db.Close()); err != nil {
			t.Errorf("at the end of the test: %v", err)
		}
	})
	return db
}

// Context returns a context that ends with the test, or when that has hung.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), testproc.Patience)
	t.Cleanup(cancel)
	return ctx
}

// Must returns v, and panics at an error.
func Must[T any](v T, err error) T {
	OK(err)
	return v
}

// OK panics at an error.
func OK(err error) {
	if err != nil {
		panic(err)
	}
}

// WantError fails the test unless err is want and has the words. A nil want is no
// error, or with words any error that has them.
func WantError(t testing.TB, err, want error, words ...string) {
	t.Helper()
	if anyWillDo := want == nil && len(words) > 0; !anyWillDo && !errors.Is(err, want) || anyWillDo && err == nil {
		t.Fatalf("got the error %v, want %v %q", err, want, words)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("the error %q does not say %q", err, word)
		}
	}
}

// Stop stops a child that has db open, at a moment when it does not hold the write lock.
// Even an idle child takes that lock now and then, for its maintenance tick.
func Stop(child *testproc.Child, db *rlite.DB) {
	for child.Stop(); ; child.Stop() {
		ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
		_, err := db.Queues(ctx) // which needs the lock, and changes nothing
		if cancel(); !errors.Is(err, context.DeadlineExceeded) {
			OK(err)
			return
		}
		child.Continue()
		time.Sleep(time.Millisecond)
	}
}
