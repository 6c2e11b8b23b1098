// Package conformance holds the tests that every engine must pass.
package conformance

import (
	"path/filepath"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/rlite"
)

// An Opener makes a new, empty database for one test, and returns a function that
// opens a handle on it. The handles are closed when the test ends.
type Opener func(t *testing.T) (open func() *rlite.DB)

// OnFile is the [Opener] for a database file. Its journal is small, so that tests
// run through checkpoints.
func OnFile(t *testing.T) func() *rlite.DB {
	path := filepath.Join(t.TempDir(), "test.db")
	return func() *rlite.DB { return dbtest.Open(t, path, rlite.WithJournalSize(64<<10)) }
}
