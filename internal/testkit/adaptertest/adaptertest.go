// Package adaptertest opens the databases on which the drivers for other frameworks are tested.
package adaptertest

import (
	"crypto/rand"
	"os"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
)

// RedisURL returns $RLITE_TEST_REDIS. Unless that is empty, it names a throwaway Redis server on
// which the tests are to run.
func RedisURL() string { return os.Getenv("RLITE_TEST_REDIS") }

// New opens a database that is closed when the test ends: a new file, or a new prefix at [RedisURL].
// Channels on Redis have no prefix, so tests that run at once must use different ones.
func New(t testing.TB) *rlite.DB {
	t.Helper()
	if RedisURL() == "" {
		return dbtest.New(t)
	}
	db := dbtest.Must(redis.Open(t.Context(), RedisURL(), redis.WithPrefix(rand.Text())))
	t.Cleanup(func() { dbtest.OK(db.Close()) })
	return db
}
