package dbtest

import (
	"path/filepath"
	"testing"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite"
)

// WantFault puts one row into a new database, and fails the test unless Check then reports a fault
// that has the words.
func WantFault(t testing.TB, bucket, key, value, words string) {
	t.Helper()
	s, ctx := Must(store.Open(filepath.Join(t.TempDir(), "test.db"), store.Options{})), Context(t)
	defer func() { OK(s.Close()) }()
	onfile.Engines(s, engine.Config{}) // which registers the systems' checks
	OK(s.Update(ctx, func(tx *store.Tx) error {
		tx.Put(store.Bucket(bucket), []byte(key), []byte(value))
		return nil
	}))
	WantError(t, s.Check(ctx, nil), rlite.ErrCorrupt, words)
}
