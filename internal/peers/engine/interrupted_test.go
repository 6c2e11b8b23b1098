package engine

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
)

// In these tests something happens between two steps of one call.

// The subscription appears, and its creator has yet to wait for the publishers. A producer that is told
// ErrExists goes on to publish.
func TestPublishAfterErrExistsIsCollected(t *testing.T) {
	s, ctx := newFixture(t), dbtest.Context(t)
	db := s.openDirect()
	jobs := db.Durable("jobs")
	dbtest.OK(jobs.Create(ctx, pubsub.WithChannels("c")))
	record := dbtest.Must(s.admin.HGet(ctx, "rlite:durables", "jobs").Result())
	for range 20 {
		dbtest.OK(errors.Join(s.admin.HDel(ctx, "rlite:durables", "jobs").Err(), s.admin.Set(ctx, "rlite:durables:version", "without", 0).Err()))
		for range 3 { // which reads the registry, and verifies it
			dbtest.Must(db.Publish(ctx, "c", nil))
		}
		dbtest.OK(errors.Join(s.admin.HSet(ctx, "rlite:durables", "jobs", record).Err(), s.admin.Set(ctx, "rlite:durables:version", "with", 0).Err()))
		wraps(t, jobs.Create(ctx, pubsub.WithChannels("c")), pubsub.ErrExists)
		publishTo(t, db, "c", "job", 1)
	}
}

// Retries are in the order of their times, so one that is newer than the purge can come first.
func TestPurgeGoesPastANewerRetry(t *testing.T) {
	const total = 1500
	db, ctx := onRedis(t)(), dbtest.Context(t)
	jobs, m := db.Durable("jobs"), joinJobs(t, db)
	dbtest.Must(db.PublishBatch(ctx, slices.Repeat([]pubsub.Publication{{Channel: "c"}}, total)))
	for range total {
		dbtest.OK(dbtest.Must(m.Receive(ctx)).NakAfter(ctx, time.Hour))
	}
	var afterFirstStep *dbtest.SteppingContext
	afterFirstStep = dbtest.BeforeTransaction(ctx, 1, func() {
		if dbtest.Must(jobs.Info(ctx)).Retrying == total {
			afterFirstStep.Rearm(1)
			return
		}
		publishTo(t, db, "c", "new", 1)
		dbtest.OK(delivered(t, m, "new", 1).NakAfter(ctx, time.Minute))
	})
	if purged, left := dbtest.Must(jobs.Purge(afterFirstStep)), dbtest.Must(jobs.Info(ctx)).Retrying; purged != total || left != 1 {
		t.Errorf("%d purged and %d left, want %d and 1", purged, left, total)
	}
}

// Each of these calls makes its change, and then removes what is past the limits.
func TestCancelledChangeFailsOnlyIfItIsNotMade(t *testing.T) {
	db, ctx := onRedis(t)(), dbtest.Context(t)
	jobs, replayed, log := db.Durable("jobs"), db.Durable("replayed"), createAudit(t, db, pubsub.LogConfig{})
	dbtest.OK(jobs.Create(ctx, pubsub.WithChannels("c")))
	for step := 1; step <= 40; step++ {
		check := func(name string, change func(context.Context) error, made func() bool) {
			cancelled, cancel := context.WithCancel(ctx)
			defer cancel()
			if err := change(dbtest.BeforeTransaction(cancelled, step, cancel)); (err == nil) != made() {
				t.Errorf("cancelled before step %d, %s gives %v, and made is %v", step, name, err, made())
			}
		}
		check("Durable.Update", func(ctx context.Context) error { return jobs.Update(ctx, pubsub.WithMaxBytes(int64(step))) },
			func() bool { return dbtest.Must(jobs.Info(ctx)).Config.MaxBytes == int64(step) })
		check("Log.Update", func(ctx context.Context) error {
			return log.Update(ctx, pubsub.LogConfig{Channels: []string{"c"}, MaxEntries: int64(step)})
		}, func() bool { return dbtest.Must(log.Info(ctx)).Config.MaxEntries == int64(step) })
		check("a replay", func(ctx context.Context) error {
			return replayed.Create(ctx, pubsub.WithReplay(log.Name(), pubsub.FromStart))
		}, func() bool { return failure(replayed.Info(ctx)) == nil })
		_ = replayed.Delete(ctx) // if it is there
	}
}
