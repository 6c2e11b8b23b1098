package engine

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
)

// neverTimesOut is for a URL whose calls only something else can end.
const neverTimesOut = "?read_timeout=1h&pool_timeout=1h"

// returns fails unless call ends within the test's patience.
func returns(t *testing.T, call func() error) error {
	t.Helper()
	done := make(chan error, 1)
	go func() { done <- call() }()
	testproc.Eventually(t, "the call returns", func() bool { return len(done) > 0 })
	return <-done
}

func TestCloseOnASilentConnection(t *testing.T) {
	t.Parallel()
	s, ctx := newLockFixture(t), dbtest.Context(t)
	db := dbtest.Must(redis.Open(ctx, s.url()+neverTimesOut))
	dbtest.Must(db.Mutex("m").Acquire(ctx))
	s.silence()
	dbtest.OK(returns(t, db.Close))
}

func TestSubscriberOnASilentConnection(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	db := openURL(t, s.url()+neverTimesOut)
	defer s.cut()

	sub, fired := dbtest.Must(db.Subscribe(ctx, "c")), s.silenceAt("unanswered")
	subscribed := started(func() error { return sub.Subscribe(ctx, "unanswered") })
	<-fired
	dbtest.OK(returns(t, sub.Close))
	wraps(t, subscribed(), rlite.ErrClosed)

	sub, fired = dbtest.Must(db.Subscribe(ctx, "c")), s.silenceAt("ping")
	brief, cancel := context.WithCancel(ctx)
	counted := started(func() error { return failure(sub.Backlog(brief)) })
	<-fired
	cancel()
	wraps(t, returns(t, counted), context.Canceled)
}

func TestContextEndsTheWaitForAConnection(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	db, fired := openURL(t, s.url()+neverTimesOut+"&pool_size=1"), s.silenceAt("unanswered")
	defer s.cut()
	started(func() error { return failure(db.PriorityQueue("unanswered").Update(ctx, 1, 1)) })
	<-fired
	brief, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
	defer cancel()
	err := returns(t, func() error { return failure(db.PriorityQueue("q").Update(brief, 1, 1)) })
	if wraps(t, err, context.DeadlineExceeded); errors.Is(err, redis.ErrUncertain) {
		t.Errorf("a command that was never sent: %v", err)
	}
}

func TestWaitersReplaceASilentConnection(t *testing.T) {
	t.Parallel()
	for name, protocol := range map[string]int{"RESP2": 2, "RESP3": 3} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, ctx := newFixture(t), dbtest.Context(t)
			q := s.openClient(goredis.Options{Protocol: protocol, ReadTimeout: 2 * time.Second}).PriorityQueue("q")
			started(func() error { return failure(q.Next(ctx)) })
			s.untilWaiting("priority:q")
			listener := func() string { // "id=N", or nothing
				list := dbtest.Must(s.admin.Do(ctx, "CLIENT", "LIST", "TYPE", "pubsub").Text())
				id, _, _ := strings.Cut(list, " ")
				return id
			}
			first := listener()
			s.silence()
			testproc.Eventually(t, "another connection listens", func() bool { id := listener(); return id != first && id != "" })
			s.cut()
		})
	}
}
