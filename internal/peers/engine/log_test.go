package engine

import (
	"errors"
	"iter"
	"slices"
	"strings"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
)

func TestLogConformance(t *testing.T) { conformance.Log(t, onRedis) }

// createAudit creates a log of the channel "c", with the limits of config.
func createAudit(t *testing.T, db *rlite.DB, config pubsub.LogConfig) *pubsub.Log {
	config.Channels = []string{"c"}
	dbtest.OK(db.Log("audit").Create(dbtest.Context(t), config))
	return db.Log("audit")
}

// follow returns a function that gives a follower's next entry.
func follow(t *testing.T, log *pubsub.Log, from pubsub.Start) func() (pubsub.Entry, error) {
	next, stop := iter.Pull2(log.Follow(dbtest.Context(t), from))
	t.Cleanup(stop)
	return func() (pubsub.Entry, error) {
		e, err, _ := next()
		return e, err
	}
}

// logStream returns the key of the only stream.
func (s *fixture) logStream() string {
	keys := dbtest.Must(s.admin.Keys(s.t.Context(), "*:stream").Result())
	same(s.t, len(keys), 1)
	return keys[0]
}

func TestIdleFollowerWritesNothing(t *testing.T) {
	t.Parallel()
	s := newFixture(t)
	db := s.openDirect()
	log := createAudit(t, db, pubsub.LogConfig{MaxEntries: 1, MaxAge: time.Hour})
	publishTo(t, db, "c", "trimmed", 1)
	publishTo(t, db, "c", "kept", 1)
	changes := func() int { return s.statistic("Persistence", "rdb_changes_since_last_save") }
	before, next := changes(), follow(t, log, pubsub.FromStart)
	same(t, string(dbtest.Must(next()).Payload), "kept")
	polls, entry := s.statistic("Commandstats", "cmdstat_evalsha"), inBackground(next)
	testproc.Eventually(t, "it has polled", func() bool { return s.statistic("Commandstats", "cmdstat_evalsha") > polls+3 })
	same(t, changes()-before, 0)
	publishTo(t, db, "c", "awaited", 1)
	same(t, dbtest.Must(entry()).Seq, 3)
}

func TestFollowerGoesOnAfterARestart(t *testing.T) {
	t.Parallel()
	s := newFixture(t, persistent...)
	db := s.open(redis.WithPatience(time.Hour))
	next := follow(t, createAudit(t, db, pubsub.LogConfig{}), pubsub.FromNow)
	publishTo(t, db, "c", "before", 1)
	same(t, dbtest.Must(next()).Seq, 1)
	entry := inBackground(next)
	s.restart()
	publishTo(t, s.openDirect(), "c", "after", 1)
	e := dbtest.Must(entry())
	same(t, []any{e.Seq, string(e.Payload)}, []any{uint64(2), "after"})
}

func TestReaderIsToldThatRedisLostEntries(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	db := s.open(redis.WithPatience(time.Hour))
	log := createAudit(t, db, pubsub.LogConfig{})
	publishTo(t, db, "c", "saved", 1)
	dbtest.OK(s.admin.Save(ctx).Err())
	publishTo(t, db, "c", "lost", 1)
	early, late := follow(t, log, pubsub.After(1)), follow(t, log, pubsub.After(1))
	dbtest.Must(early())
	dbtest.Must(late())
	s.restart()
	wraps(t, failure(early()), pubsub.ErrRewound)
	fresh := s.openDirect()
	publishTo(t, fresh, "c", "another 2", 1)
	publishTo(t, fresh, "c", "3", 1)
	wraps(t, failure(late()), pubsub.ErrRewound)
}

func TestLogsFreeTheirMemory(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	db := s.openDirect()
	log := createAudit(t, db, pubsub.LogConfig{MaxEntries: 3000})
	for range 3 {
		dbtest.Must(db.PublishBatch(ctx, slices.Repeat([]pubsub.Publication{{Channel: "c"}}, 2000)))
	}
	stream := s.logStream()
	same(t, s.admin.XLen(ctx, stream).Val(), 3000)

	// A full server refuses entries, but serves them and lets them go.
	dbtest.OK(s.admin.ConfigSet(ctx, "maxmemory", "1").Err())
	if _, err := db.Publish(ctx, "c", nil); !goredis.IsOOMError(err) {
		t.Errorf("a publish gives %v", err)
	}
	same(t, dbtest.Must(follow(t, log, pubsub.FromStart)()).Seq, 3001)
	dbtest.OK(log.Update(ctx, pubsub.LogConfig{Channels: []string{"c"}, MaxEntries: 10}))
	same(t, s.admin.XLen(ctx, stream).Val(), 10)

	dbtest.OK(errors.Join(s.admin.ConfigSet(ctx, "maxmemory", "0").Err(), log.Update(ctx, pubsub.LogConfig{Channels: []string{"c"}, MaxAge: 50 * time.Millisecond})))
	publishTo(t, db, "c", "brief", 1)
	testproc.Eventually(t, "GC deletes what has aged", func() bool {
		dbtest.Must(db.GC(ctx))
		return s.admin.XLen(ctx, stream).Val() == 0
	})

	dbtest.OK(errors.Join(s.admin.ConfigSet(ctx, "maxmemory", "1").Err(), log.Delete(ctx)))
	for _, key := range dbtest.Must(s.admin.Keys(ctx, "*").Result()) {
		if !strings.HasPrefix(key, "rlite:durables:") && s.admin.TTL(ctx, key).Val() <= 0 {
			t.Errorf("the key %s is left for ever", key)
		}
	}
}

func TestLogThatAnotherClientHasTrimmed(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	db := s.openDirect()
	log := createAudit(t, db, pubsub.LogConfig{})
	dbtest.Must(db.PublishBatch(ctx, slices.Repeat([]pubsub.Publication{{Channel: "c"}}, 3)))
	dbtest.OK(s.admin.XDel(ctx, s.logStream(), "2-0").Err())
	if _, err := follow(t, log, pubsub.FromStart)(); err == nil || !strings.Contains(err.Error(), "another client has deleted") {
		t.Errorf("got %v, want to be told of the gap", err)
	}
}
