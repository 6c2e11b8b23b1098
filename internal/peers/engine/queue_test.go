package engine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite/priority"
	"github.com/rlitego/rlite-go/rlite/queue"
	"github.com/rlitego/rlite-go/rlite/redis"
)

func TestQueueConformance(t *testing.T) {
	t.Parallel()
	conformance.Queue(t, onRedis)
}

// throughCuts runs a test twice: the connection of each step is cut before its script
// runs, and then after.
func throughCuts(t *testing.T, test func(t *testing.T, s *fixture, step func(op string, call func() error))) {
	for name, cut := range map[string]func(*proxy, string) <-chan struct{}{"Before": (*proxy).cutBefore, "After": (*proxy).cutAfter} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newFixture(t)
			test(t, s, func(op string, call func() error) {
				t.Helper()
				fired := cut(s.proxy, "\n"+op+"\r")
				wraps(t, call(), nil)
				<-fired
			})
		})
	}
}

func TestQueueThroughCuts(t *testing.T) {
	t.Parallel()
	throughCuts(t, func(t *testing.T, s *fixture, step func(string, func() error)) {
		q, ctx := s.open().Queue("q"), dbtest.Context(t)
		var item []byte
		var r *queue.Reservation
		step("create", func() error { return q.Create(ctx, 9) })
		step("put", func() error { return failure(q.PutBatch(ctx, bytes.Fields([]byte("a\xff\x00 b c d")))) })
		step("get", func() (err error) { item, err = q.Get(ctx); return err })
		step("reserve", func() (err error) { r, err = q.Reserve(ctx, 2); return err })
		step("settle", func() error { return r.ConfirmFirst(ctx, 1) })
		step("close", func() error { return q.Close(ctx) })
		if got := fmt.Sprintf("%s %s %s", item, r.Items, dbtest.Must(q.GetBatch(ctx, 9))); got != "a\xff\x00 [b c] [c d]" {
			t.Errorf("got %q", got)
		}
		if info := dbtest.Must(q.Info(ctx)); info.ProducedMessages != 4 || info.ConsumedMessages != 4 || info.Len != 0 {
			t.Errorf("got %+v", info)
		}
		step("delete", func() error { return q.Delete(ctx) })
		s.wantNoQueueKeys()
	})
}

func TestQueueTrafficThroughRestartsAndCuts(t *testing.T) {
	t.Parallel()
	const total = 300
	s, ctx := newFixture(t, persistent...), dbtest.Context(t)
	producer, consumer := s.open().Queue("q"), s.open().Queue("q")
	dbtest.OK(producer.Create(ctx, 4))
	produced := started(func() (err error) {
		for n := 0; n < total && err == nil; n++ {
			err = producer.Put(ctx, []byte(strconv.Itoa(n)))
		}
		return errors.Join(err, producer.Close(ctx))
	})
	for n := range total {
		r := dbtest.Must(consumer.Reserve(ctx, 1))
		if n%100 == 50 {
			s.restart()
		} else if n%20 == 0 {
			s.cut()
		}
		if wraps(t, r.Confirm(ctx), nil); string(r.Items[0]) != strconv.Itoa(n) {
			t.Fatalf("got %s, want %d", r.Items[0], n)
		}
	}
	wraps(t, produced(), nil)
	wraps(t, failure(consumer.Get(ctx)), queue.ErrClosed)
}

func TestQueuesWhenRedisLosesItsData(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(*fixture){"Flush": (*fixture).flush, "Restart": (*fixture).restart} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, ctx := newFixture(t), dbtest.Context(t)
			db := s.open()
			q, pq := db.Queue("q"), db.PriorityQueue("q")
			dbtest.OK(errors.Join(q.Create(ctx, 1), q.Put(ctx, nil), failure(pq.Update(ctx, 1, 5))))
			r, pr := dbtest.Must(q.Reserve(ctx, 1)), dbtest.Must(pq.Reserve(ctx))
			put, get := started(func() error { return q.Put(ctx, nil) }), started(func() error { return failure(q.Get(ctx)) })
			next := inBackground(func() (priority.Item, error) { return pq.Next(ctx) })
			for _, channel := range []string{"room:q", "items:q", "priority:q"} {
				s.untilWaiting(channel)
			}
			lose(s)
			dbtest.OK(errors.Join(q.Create(ctx, 1), failure(pq.Update(ctx, 1, 2))))
			for _, err := range []error{put(), get(), r.Release(ctx)} {
				wraps(t, err, queue.ErrDeleted)
			}
			wraps(t, failure(q.TryGet(ctx)), queue.ErrEmpty)
			wraps(t, pr.Release(ctx), priority.ErrNotHeld)
			if item := dbtest.Must(next()); item != (priority.Item{ID: 1, Priority: 2}) {
				t.Errorf("got %+v", item)
			}
		})
	}
}

func TestPutAndReserveThatGiveUp(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	q := s.open(redis.WithPatience(time.Nanosecond), redis.WithLease(200*time.Millisecond)).Queue("q")
	dbtest.OK(q.Create(ctx, 0))
	s.cutAfter("\nput\r")
	wraps(t, q.Put(ctx, []byte("a")), redis.ErrUncertain)
	s.cutAfter("\nreserve\r")
	wraps(t, failure(q.Reserve(ctx, 1)), redis.ErrUncertain)
	if got := dbtest.Must(s.openDirect().Queue("q").GetBatch(ctx, 9)); len(got) != 1 {
		t.Errorf("got %q", got)
	}
}

func TestClientsOwnRetriesHideNoLostReply(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	q := s.openClient(goredis.Options{MaxRetries: 5}, redis.WithPatience(time.Nanosecond)).Queue("q")
	dbtest.OK(q.Create(ctx, 0))
	s.cutAfter("\nput\r")
	dbtest.OK(s.listener.Close()) // so that a retry fails before it has sent anything
	wraps(t, q.Put(ctx, nil), redis.ErrUncertain)
	same(t, dbtest.Must(s.openDirect().Queue("q").Len(ctx)), 1)
}

// queueHolder reserves from both kinds of queue, and then waits to put and to get.
var queueHolder = testproc.NewRole("queue holder", func(args []string) error {
	ctx := context.Background()
	db := dbtest.Must(redis.Open(ctx, args[0], redis.WithLease(shortLease)))
	dbtest.Must(db.PriorityQueue("q").Reserve(ctx))
	dbtest.Must(db.Queue("q").Reserve(ctx, 2))
	go func() { _, _ = db.Queue("q").Get(ctx) }()
	return db.Queue("q").Put(ctx, []byte("never"))
})

func TestKilledClientWedgesNoQueue(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	db, p := s.openDirect(), s.pressureClient()
	q, pq := db.Queue("q"), db.PriorityQueue("q")
	dbtest.OK(errors.Join(p.create(2), p.put("a"), p.put("b"), failure(pq.Update(ctx, 1, 5))))
	holder := queueHolder.Start(t, s.url())
	s.untilWaiting("room:q")
	s.untilWaiting("items:q")
	dbtest.Must(pq.Update(ctx, 1, 2))
	holder.Kill()
	if p.length(":producer_free") != 1 || p.length(":consumer_free") != 1 {
		t.Fatalf("a token has died with the client: %q", p.dumpKeys("__pressure__"))
	}
	if item := dbtest.Must(q.Get(ctx)); string(item) != "a" {
		t.Errorf("got %q", item)
	}
	dbtest.OK(p.put("c"))
	if got := dbtest.Must(p.get()) + dbtest.Must(p.get()); got != "bc" {
		t.Errorf("got %q", got)
	}
	if item := dbtest.Must(pq.Next(ctx)); item != (priority.Item{ID: 1, Priority: 7}) {
		t.Errorf("got %+v", item)
	}
}

func TestReservationsLastWhileRenewed(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	db, other := s.open(redis.WithLease(shortLease)), s.openDirect()
	dbtest.OK(errors.Join(db.Queue("q").Create(ctx, 0), db.Queue("q").Put(ctx, nil), failure(db.PriorityQueue("q").Update(ctx, 1, 1))))
	r, pr := dbtest.Must(db.Queue("q").Reserve(ctx, 1)), dbtest.Must(db.PriorityQueue("q").Reserve(ctx))
	longer, cancel := context.WithTimeout(ctx, shortLease+shortLease/3)
	defer cancel()
	wraps(t, failure(other.Queue("q").Get(longer)), context.DeadlineExceeded)
	wraps(t, failure(other.PriorityQueue("q").TryNext(ctx)), priority.ErrEmpty)

	s.setDown(true)
	again, pAgain := dbtest.Must(other.Queue("q").Reserve(ctx, 1)), dbtest.Must(other.PriorityQueue("q").Reserve(ctx))
	s.setDown(false)
	wraps(t, r.Confirm(ctx), queue.ErrNotHeld)
	wraps(t, pr.Confirm(ctx), priority.ErrNotHeld)
	wraps(t, errors.Join(again.Confirm(ctx), pAgain.Confirm(ctx)), nil)
}

func TestReturnedItemsKeepTheirOrder(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	db, p := s.open(redis.WithLease(time.Hour)), s.pressureClient()
	q := db.Queue("q")
	dbtest.OK(errors.Join(q.Create(ctx, 0), failure(q.PutBatch(ctx, bytes.Fields([]byte("a b c d e f"))))))
	var held []*queue.Reservation
	for range 5 {
		held = append(held, dbtest.Must(q.Reserve(ctx, 1)))
	}
	dbtest.OK(held[0].Release(ctx))
	got := dbtest.Must(p.get())
	dbtest.OK(errors.Join(held[1].Release(ctx), held[3].Release(ctx), db.Close()))
	if n := p.length(""); n != 5 {
		t.Fatalf("after Close the list has %d items", n)
	}
	for range 5 {
		got += dbtest.Must(p.get())
	}
	if got != "abcdef" {
		t.Errorf("got %q", got)
	}
}

func TestLongBatches(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	q := s.openDirect().Queue("q")
	var items, got [][]byte
	for n := range 25_000 {
		items = append(items, []byte(strconv.Itoa(n)))
	}
	dbtest.OK(q.Create(ctx, 12_000))
	put := inBackground(func() (int, error) { return q.PutBatch(ctx, items) })
	for len(got) < len(items) {
		r := dbtest.Must(q.Reserve(ctx, len(items)))
		n := min(len(r.Items), 9000)
		dbtest.OK(r.ConfirmFirst(ctx, n))
		got = append(got, r.Items[:n]...)
	}
	if n := dbtest.Must(put()); n != len(items) || !slices.EqualFunc(got, items, bytes.Equal) {
		t.Errorf("put %d items, and got %d or another order", n, len(got))
	}
}
