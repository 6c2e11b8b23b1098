// Package rlitetest helps to test programs that use rlite. It opens throwaway databases, and has a
// clock that a test moves, so that delays, deadlines and age limits need no sleeping.
//
//	func TestReminder(t *testing.T) {
//		db, clock := rlitetest.OpenWithClock(t)
//		remind(db, clock.Now().Add(24*time.Hour))
//		clock.Advance(24 * time.Hour) // the reminder has been published
//		...
//	}
//
// The databases are real files, and behave as they do in production.
package rlitetest

import (
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/rlite"
)

// Open opens an empty database, or fails the test. When the test ends, the database is closed and
// its files are removed. To open it a second time, pass [rlite.DB.Path] to [rlite.Open].
func Open(t testing.TB, options ...rlite.Option) *rlite.DB {
	t.Helper()
	db, err := rlite.Open(filepath.Join(t.TempDir(), "test.db"), options...)
	if err != nil {
		t.Fatalf("rlitetest: %v", err)
	}
	t.Cleanup(func() {
		if err := db.Close(); err != nil {
			t.Errorf("rlitetest: close the database: %v", err)
		}
	})
	return db
}

// OpenWithClock is [Open] for a database on a new [Clock], which starts at the present second. To
// use a clock that you have already, give Open the option [WithClock].
func OpenWithClock(t testing.TB, options ...rlite.Option) (*rlite.DB, *Clock) {
	t.Helper()
	clock := NewClock(time.Now().Truncate(time.Second))
	return Open(t, append(slices.Clip(options), WithClock(clock))...), clock
}
