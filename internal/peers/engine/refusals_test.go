package engine

import (
	"errors"
	"testing"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/priority"
	"github.com/rlitego/rlite-go/rlite/queue"
	"github.com/rlitego/rlite-go/rlite/redis"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// openAs opens a handle for a user who may run every command, under further ACL rules.
func (s *fixture) openAs(rules ...any) *rlite.DB {
	dbtest.OK(s.admin.Do(s.t.Context(), append([]any{"ACL", "SETUSER", "app", "on", ">pw", "+@all", "resetchannels"}, rules...)...).Err())
	return openURL(s.t, "redis://app:pw@"+s.listener.Addr().String())
}

func TestForbiddenChannel(t *testing.T) {
	t.Parallel()
	for name, durable := range map[string]bool{"Plain": false, "Durable": true} {
		t.Run(name, func(t *testing.T) {
			db, ctx := newFixture(t).openAs("~rlite:*", "&c", "&__rlite__:*"), dbtest.Context(t)
			sub := dbtest.Must(db.Subscribe(ctx, "c"))
			if durable {
				dbtest.OK(db.Durable("jobs").Create(ctx, pubsub.WithChannels("c", "secret")))
			}
			_, single := db.Publish(ctx, "secret", nil)
			_, batch := db.PublishBatch(ctx, []pubsub.Publication{{Channel: "c"}, {Channel: "secret"}})
			for _, err := range []error{sub.Subscribe(ctx, "secret"), single, batch} {
				if !goredis.IsPermissionError(err) {
					t.Errorf("got %v, want the server's refusal", err)
				}
			}
			dbtest.Must(db.Publish(ctx, "c", []byte("still")))
			if wantMessages(t, sub, "still"); durable {
				delivered(t, dbtest.Must(db.Durable("jobs").Join(ctx)), "still", 1)
			}
		})
	}
}

// Redis 7 gives a new user no channels.
func TestUserWhoMayNotSendNotifications(t *testing.T) {
	t.Parallel()
	db, ctx := newLockFixture(t).openAs("~*", "&c"), dbtest.Context(t)
	q, pq, e := db.Queue("q"), db.PriorityQueue("q"), db.Endpoint("e")
	dbtest.OK(errors.Join(q.Create(ctx, 1), q.Put(ctx, []byte("item")), failure(pq.Update(ctx, 1, 1))))
	dbtest.OK(errors.Join(dbtest.Must(q.Reserve(ctx, 1)).Release(ctx), dbtest.Must(pq.Reserve(ctx)).Release(ctx)))
	same(t, string(dbtest.Must(q.Get(ctx))), "item")
	dbtest.OK(dbtest.Must(db.Mutex("m").Acquire(ctx)).Release(ctx))

	m := joinJobs(t, db)
	publishTo(t, db, "c", "job", 1)
	dbtest.OK(delivered(t, m, "job", 1).Ack(ctx))

	call := dbtest.Must(e.Send(ctx, rpc.Message{}))
	dbtest.OK(dbtest.Must(e.Collect(ctx)).Respond(ctx, rpc.Message{Payload: []byte("answer")}))
	same(t, string(dbtest.Must(call.Wait(ctx)).Payload), "answer")
	dbtest.OK(errors.Join(q.Close(ctx), q.Delete(ctx), db.Durable("jobs").Delete(ctx)))
}

func TestFullServerCanBeDrained(t *testing.T) {
	t.Parallel()
	s, ctx := newLockFixture(t), dbtest.Context(t)
	db := s.open(redis.WithLease(shortLease))
	q, pq, e := db.Queue("q"), db.PriorityQueue("q"), db.Endpoint("e")
	dbtest.OK(errors.Join(q.Create(ctx, 0), q.Put(ctx, nil), failure(pq.Update(ctx, 1, 1)), db.Durable("jobs").Create(ctx, pubsub.WithChannels("c"))))
	publishTo(t, db, "c", "job", 1)
	held, call := dbtest.Must(db.Mutex("m").Acquire(ctx)), dbtest.Must(e.Send(ctx, rpc.Message{}))

	dbtest.OK(s.admin.ConfigSet(ctx, "maxmemory", "1").Err())
	for i, err := range []error{
		q.Put(ctx, nil), failure(pq.Update(ctx, 2, 1)), failure(db.Publish(ctx, "c", nil)),
		failure(e.Call(ctx, nil)), failure(db.Mutex("other").Acquire(ctx)),
	} {
		if !goredis.IsOOMError(err) {
			t.Errorf("addition %d gives %v", i, err)
		}
	}
	dbtest.Must(db.Info(ctx))
	dbtest.OK(delivered(t, joinJobs(t, db), "job", 1).Ack(ctx))
	r := dbtest.Must(q.Reserve(ctx, 1))
	wraps(t, failure(q.TryGet(ctx)), queue.ErrEmpty)
	dbtest.Must(pq.Next(ctx))
	wraps(t, failure(pq.TryNext(ctx)), priority.ErrEmpty)
	dbtest.Must(e.Collect(ctx))
	call.Cancel()
	same(t, dbtest.Must(e.Info(ctx)).Running, 0)

	reservedUntil := func() float64 {
		return s.admin.ZRangeWithScores(ctx, "__pressure__.rlite:leases:q", 0, 0).Val()[0].Score
	}
	expiry, until := held.Expiry(), reservedUntil()
	testproc.Eventually(t, "the leases are renewed", func() bool { return held.Expiry().After(expiry) && reservedUntil() > until })
	dbtest.OK(errors.Join(r.Confirm(ctx), held.Release(ctx)))
}
