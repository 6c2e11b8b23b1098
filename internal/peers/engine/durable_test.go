package engine

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
)

func TestDurableConformance(t *testing.T) { conformance.Durable(t, onRedis) }

func TestJobsConformance(t *testing.T) { conformance.Jobs(t, onRedis) }

// shortMemberLease gives members a shortLease.
var shortMemberLease = redis.WithPatience(3 * shortLease)

func joinJobs(t *testing.T, db *rlite.DB, options ...pubsub.DurableOption) *pubsub.Member {
	return dbtest.Must(db.Durable("jobs").Join(dbtest.Context(t), append(options, pubsub.WithChannels("c"))...))
}

func delivered(t *testing.T, m *pubsub.Member, payload string, attempt int) pubsub.Delivery {
	t.Helper()
	d, err := m.Receive(dbtest.Context(t))
	if err != nil || string(d.Payload) != payload || d.Attempt != attempt {
		t.Fatalf("got attempt %d of %q, %v; want attempt %d of %q", d.Attempt, d.Payload, err, attempt, payload)
	}
	return d
}

func noDelivery(t *testing.T, m *pubsub.Member) {
	t.Helper()
	_, err := m.Poll()
	wraps(t, err, pubsub.ErrNoMessage)
}

func TestDurableReceivesOnlyFromOurPublishers(t *testing.T) {
	s, ctx := newFixture(t), dbtest.Context(t)
	early := s.open()
	plain := dbtest.Must(early.Subscribe(ctx, "c"))
	publishTo(t, early, "c", "too soon", 1)
	m := joinJobs(t, s.open())
	dbtest.OK(s.admin.Publish(ctx, "c", "bare").Err())
	publishTo(t, s.open(redis.WithPrefix("other")), "c", "foreign", 1)
	publishTo(t, early, "c", "ours", 2) // which has yet to learn of the subscription
	wantMessages(t, plain, "too soon", "bare", "foreign", "ours")
	delivered(t, m, "ours", 1)
	noDelivery(t, m)
	if n := dbtest.Must(plain.Backlog(ctx)); n != 0 {
		t.Errorf("the plain subscriber has %d more", n)
	}
}

func TestBusyPublisherSeesANewSubscriptionAtOnce(t *testing.T) {
	open, ctx := onRedis(t), dbtest.Context(t)
	publisher, jobs := open(), open().Durable("jobs")
	for range 20 {
		created := make(chan error, 1)
		go func() { created <- jobs.Create(ctx, pubsub.WithChannels("c")) }()
		for len(created) == 0 {
			publishTo(t, publisher, "other", "", 0)
		}
		dbtest.OK(<-created)
		publishTo(t, publisher, "c", "", 1)
		dbtest.OK(jobs.Delete(ctx))
		publishTo(t, publisher, "c", "", 0)
	}
}

func TestDurableStepsHappenOnceAcrossCuts(t *testing.T) {
	s, ctx := newFixture(t), dbtest.Context(t)
	db := s.open(redis.WithPatience(time.Hour)) // no renewal of a lease fires the trap
	plain := dbtest.Must(s.openDirect().Subscribe(ctx, "c"))
	for _, cut := range []func(string) <-chan struct{}{s.cutBefore, s.cutAfter} {
		across := func(step func()) {
			fired := cut("evalsha")
			step()
			<-fired
		}
		var m *pubsub.Member
		var d pubsub.Delivery
		across(func() { m = joinJobs(t, db) })
		across(func() { publishTo(t, db, "c", "job", 2) })
		across(func() { d = delivered(t, m, "job", 1) })
		across(func() { dbtest.OK(d.Nak(ctx)) })
		across(func() { d = delivered(t, m, "job", 2) })
		across(func() { dbtest.OK(d.Ack(ctx)) })
		noDelivery(t, m)
		if info := dbtest.Must(db.Durable("jobs").Info(ctx)); info.Acked != 1 || info.Unacked != 0 || info.Bytes != 0 {
			t.Errorf("got %+v", info)
		}
		across(func() { dbtest.OK(db.Durable("jobs").Delete(ctx)) })
		publishTo(t, db, "c", "end", 1)
		wantMessages(t, plain, "job", "end")
	}
	for _, key := range dbtest.Must(s.admin.Keys(ctx, "*").Result()) {
		if !strings.HasPrefix(key, "rlite:durables:") && s.admin.TTL(ctx, key).Val() <= 0 {
			t.Errorf("the key %s is left for ever", key)
		}
	}
}

func TestDurableSurvivesARestart(t *testing.T) {
	s, ctx := newFixture(t, persistent...), dbtest.Context(t)
	db := s.open(redis.WithPatience(time.Hour))
	m := joinJobs(t, db, pubsub.WithMaxAttempts(2))
	for _, payload := range []string{"held", "retried", "waiting"} {
		publishTo(t, db, "c", payload, 1)
	}
	held := delivered(t, m, "held", 1)
	dbtest.OK(delivered(t, m, "retried", 1).Nak(ctx))
	s.restart()
	dbtest.OK(held.Ack(ctx))
	delivered(t, m, "retried", 2)
	delivered(t, m, "waiting", 1)

	restarted := make(chan error)
	go func() {
		err := s.server.Restart()
		if err == nil {
			_, err = db.Publish(ctx, "c", []byte("awaited"))
		}
		restarted <- err
	}()
	delivered(t, m, "awaited", 1)
	dbtest.OK(<-restarted)
}

func TestDurableIsGoneWithTheData(t *testing.T) {
	for name, lose := range map[string]func(*fixture){"flush": (*fixture).flush, "restart": (*fixture).restart} {
		t.Run(name, func(t *testing.T) {
			s, ctx := newFixture(t), dbtest.Context(t)
			db := s.open()
			m := joinJobs(t, db)
			publishTo(t, db, "c", "old", 1)
			old := delivered(t, m, "old", 1)
			lose(s)
			publishTo(t, db, "c", "unheard", 0)
			successor := joinJobs(t, db)
			publishTo(t, db, "c", "new", 1)
			wraps(t, old.Ack(ctx), pubsub.ErrNotFound)
			_, err := m.Receive(ctx)
			wraps(t, err, pubsub.ErrNotFound)
			if d := delivered(t, successor, "new", 1); d.ID <= old.ID {
				t.Errorf("the id %d comes after %d", d.ID, old.ID)
			}
		})
	}
}

func TestMemberKeepsItsLeaseUntilItIsCutOff(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	db := s.openDirect()
	far, near := joinJobs(t, s.open(shortMemberLease)), joinJobs(t, db)
	publishTo(t, db, "c", "job", 1)
	held := delivered(t, far, "job", 1)
	_, err := near.PollWait(shortLease + time.Second)
	wraps(t, err, pubsub.ErrNoMessage)
	s.setDown(true)
	dbtest.OK(delivered(t, near, "job", 2).Ack(ctx))
	s.setDown(false)
	wraps(t, held.Ack(ctx), pubsub.ErrNotHeld)
	publishTo(t, db, "c", "next", 1)
	delivered(t, far, "next", 1)
}

func TestDeliveryLostInTransitComesAgain(t *testing.T) {
	t.Parallel()
	s := newFixture(t)
	m := joinJobs(t, s.open(shortMemberLease))
	publishTo(t, s.openDirect(), "c", "job", 1)
	// The wait ends before a retry gets through. Only a take has its limit in bytes as an argument.
	fired := s.cutAfter("\r\n262144\r\n")
	s.refuseNew()
	ctx, cancel := context.WithCancel(dbtest.Context(t))
	received := started(func() error { return failure(m.Receive(ctx)) })
	<-fired
	cancel()
	wraps(t, received(), redis.ErrUncertain, context.Canceled)
	s.setDown(false)
	delivered(t, m, "job", 2)
}

func TestPublishIsNotRepeatedAfterALossOfData(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	db, sub := s.open(), dbtest.Must(s.openDirect().Subscribe(ctx, "c"))
	dbtest.OK(db.Durable("jobs").Create(ctx, pubsub.WithChannels("c")))
	publishTo(t, db, "c", "first", 2)
	fired := s.cutAfter("lost reply")
	s.refuseNew()
	published := started(func() error { return failure(db.Publish(ctx, "c", []byte("lost reply"))) })
	<-fired
	s.flush()
	s.setDown(false)
	wraps(t, published(), redis.ErrUncertain)
	publishTo(t, db, "c", "last", 1)
	wantMessages(t, sub, "first", "lost reply", "last")
}

func TestDurableWorksThroughMoreThanAChunk(t *testing.T) {
	const total = 2500
	db, ctx := onRedis(t)(), dbtest.Context(t)
	jobs, batch := db.Durable("jobs"), slices.Repeat([]pubsub.Publication{{Channel: "c"}}, total)
	m := joinJobs(t, db, pubsub.WithMaxAttempts(1), pubsub.WithMaxUnacked(total))
	dbtest.Must(db.PublishBatch(ctx, batch))
	for n := 0; n < total; {
		for _, d := range dbtest.Must(m.ReceiveBatch(ctx, total)) {
			dbtest.OK(d.Nak(ctx))
			n++
		}
	}
	parked := 0
	for _, err := range jobs.Parked(ctx) {
		dbtest.OK(err)
		parked++
	}
	if retried, purged := dbtest.Must(jobs.Retry(ctx)), dbtest.Must(jobs.Purge(ctx)); parked != total || retried != total || purged != total {
		t.Errorf("%d parked, %d retried and %d purged, want %d", parked, retried, purged, total)
	}
	dbtest.Must(db.PublishBatch(ctx, batch))
	dbtest.OK(jobs.Update(ctx, pubsub.WithMaxBytes(1)))
	_, err := m.Poll()
	if dropped, ok := errors.AsType[*pubsub.DroppedError](err); !ok || dropped.Count != total-1 {
		t.Errorf("got %v, want all but one dropped", err)
	}
}

func TestNotificationsAreHidden(t *testing.T) {
	db, ctx := onRedis(t)(), dbtest.Context(t)
	all, m := dbtest.Must(db.PSubscribe(ctx, "*")), joinJobs(t, db)
	_, err := m.PollWait(50 * time.Millisecond)
	wraps(t, err, pubsub.ErrNoMessage)
	if got := dbtest.Must(db.Channels(ctx)); !slices.Equal(got, []string{"c"}) {
		t.Errorf("the channels are %q", got)
	}
	publishTo(t, db, "c", "1", 2)
	publishTo(t, db, "c", "2", 2)
	wantMessages(t, all, "1", "2")
}
