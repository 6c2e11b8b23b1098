package engine

import (
	"context"
	"errors"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/pipeline"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
)

func TestBatchConformance(t *testing.T) {
	t.Parallel()
	conformance.Batch(t, func(t *testing.T) func() *rlite.DB {
		s := newLockFixture(t)
		return func() *rlite.DB { return s.openDirect() }
	})
}

var stageProcess = testproc.NewRole("stage", func(args []string) error {
	db := dbtest.Must(redis.Open(context.Background(), args[0], redis.WithPatience(3*time.Second))) // makes a member's lease a second
	return pipeline.Work(db, rand.New(rand.NewPCG(1, dbtest.Must(strconv.ParseUint(args[1], 10, 64)))))
})

func TestKilledStageEmitsEachResultOnce(t *testing.T) {
	t.Parallel()
	s := newFixture(t)
	pipeline.Test(t, s.openDirect(), func(life int) *testproc.Child { return stageProcess.Start(t, s.server.URL(), strconv.Itoa(life)) })
}

func TestCommitWhoseReplyIsLost(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	db := s.open()
	q := db.Queue("q")
	dbtest.OK(q.Create(ctx, 0))
	for i, item := range []string{"loads the script", "marker"} {
		var b rlite.Batch
		b.Put(q, []byte(item))
		b.Send(pubsub.Publication{Channel: "c", DedupID: item, At: time.Now().Add(time.Hour)})
		cut := s.cutAfter("marker")
		dbtest.OK(db.Commit(ctx, &b))
		if n, r := dbtest.Must(q.Len(ctx)), b.Results()[0]; n != i+1 || r.Duplicate || r.Scheduled == "" {
			t.Fatalf("the queue has %d items, and the result is %+v", n, r)
		} else if i > 0 {
			<-cut
		}
	}
}

func TestScheduleAndDedupOutlastARestart(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t, persistent...), dbtest.Context(t)
	db, sender := s.open(), s.openDirect()
	m := dbtest.Must(db.Durable("d").Join(ctx, pubsub.WithChannels("c")))
	p := pubsub.Publication{Channel: "c", DedupID: "a", At: time.Now().Add(300 * time.Millisecond)}
	s.setDown(true) // the notification is missed
	dbtest.Must(sender.Send(ctx, p))
	dbtest.OK(sender.Close())
	s.restart()
	s.setDown(false)
	dbtest.Must(m.Receive(ctx))
	_, err := db.Send(ctx, p)
	dbtest.WantError(t, err, pubsub.ErrDuplicate)
}

func TestBatchAtMaxMemory(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	db := s.openDirect()
	q := db.Queue("q")
	dbtest.OK(errors.Join(q.Create(ctx, 0), q.Put(ctx, nil)))
	id := dbtest.Must(db.Schedule(ctx, pubsub.Publication{At: time.Now().Add(time.Hour)}))
	var adds, consumes rlite.Batch
	r := dbtest.Must(q.Reserve(ctx, 1))
	adds.Confirm(r)
	adds.Put(q, nil)
	consumes.Confirm(r)
	dbtest.OK(s.admin.ConfigSet(ctx, "maxmemory", "1").Err())
	dbtest.WantError(t, db.Commit(ctx, &adds), nil, "OOM")
	dbtest.OK(errors.Join(db.Commit(ctx, &consumes), db.CancelScheduled(ctx, id)))
	if n := dbtest.Must(q.Len(ctx)); n != 0 {
		t.Errorf("the queue has %d items", n)
	}
}

func TestExpiredDedupIDsLeaveRedis(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	db := s.openDirect()
	for i := range 50 {
		dbtest.Must(db.Send(ctx, pubsub.Publication{DedupID: strconv.Itoa(i), DedupWindow: 50 * time.Millisecond}))
	}
	dbtest.Must(db.Send(ctx, pubsub.Publication{DedupID: "lasts"}))
	testproc.Eventually(t, "one id is left", func() bool { return s.admin.ZCard(ctx, "rlite:durables:dedup").Val() == 1 })
}
