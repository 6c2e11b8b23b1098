package engine

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
	"github.com/rlitego/rlite-go/rlite/priority"
	"github.com/rlitego/rlite-go/rlite/queue"
	"github.com/rlitego/rlite-go/rlite/redis"
)

// layout1 is what a process left on Redis in layout 1, when it was killed while it
// held a delivery and reservations. Every release must read it: never change the file.
// Its ids and tokens count from layout1Base, which is ahead of the clock.
const layout1, layout1Base = "testdata/layout1.redis", 4_000_000_000_000_000

// load runs a file of commands, written as redis-cli reads them.
func (s *fixture) load(path string) {
	words := regexp.MustCompile(`"(\\.|[^"\\])*"|\S+`)
	for line := range strings.Lines(string(dbtest.Must(os.ReadFile(path)))) {
		var args []any
		for _, word := range words.FindAllString(line, -1) {
			if word[0] == '"' {
				word = dbtest.Must(strconv.Unquote(word))
			}
			args = append(args, word)
		}
		dbtest.OK(s.admin.Do(s.t.Context(), args...).Err())
	}
}

func TestLayout1(t *testing.T) {
	t.Parallel()
	for name, check := range map[string]func(*testing.T, *fixture){
		"Durables": layout1Durables, "Queues": layout1Queues, "Priorities": layout1Priorities, "Semaphores": layout1Semaphores,
	} {
		t.Run(name, func(t *testing.T) {
			s := newFixture(t)
			s.load(layout1)
			check(t, s)
		})
	}
}

func layout1Durables(t *testing.T, s *fixture) {
	db, ctx, created := s.open(), dbtest.Context(t), time.Unix(1_700_000_000, 0).UTC()
	at := func(micros int64) time.Time { return time.UnixMicro(1_700_000_180_000_000 + micros) }
	none, nobody := []string{}, []pubsub.MemberInfo{}
	same(t, dbtest.Must(db.Info(ctx)).PubSub.Durables, []pubsub.DurableInfo{{
		Name: "a:b", Created: created, Members: nobody, Backlog: 2, Bytes: 102, Oldest: at(545449), Dropped: 1,
		Config: pubsub.DurableConfig{Channels: []string{"ticks"}, Patterns: none, MaxBytes: 120, MaxAttempts: 10, Overflow: pubsub.DropOldest},
	}, {
		Name: "idle", Created: created, Members: nobody,
		Config: pubsub.DurableConfig{Channels: none, Patterns: []string{"never.*"}, MaxBytes: 1 << 30, MaxAttempts: 10, Overflow: pubsub.Block},
	}, {
		Name: "jobs", Created: created, Members: nobody, Backlog: 3, Retrying: 3, Parked: 1, Bytes: 402, Oldest: at(533521), Acked: 1,
		Config: pubsub.DurableConfig{
			Channels: []string{"orders", "\xff"}, Patterns: []string{"eu.*"},
			MaxBytes: 5000, MaxAge: 100 * 365 * 24 * time.Hour, MaxAttempts: 2, Overflow: pubsub.Refuse,
		},
	}})

	describe := func(d pubsub.Delivery, err error) string {
		dbtest.OK(err)
		return fmt.Sprintf("%d at %d, attempt %d: %s %q %q %q",
			d.ID-layout1Base, d.Time.Sub(at(0)).Microseconds(), d.Attempt, d.Kind, d.Pattern, d.Channel, d.Payload)
	}
	var parked []string
	for d, err := range db.Durable("jobs").Parked(ctx) {
		parked = append(parked, describe(d, err))
	}
	same(t, parked, []string{`2 at 532721, attempt 2: message "" "orders" "parked"`})

	m := dbtest.Must(db.Durable("jobs").Join(ctx))
	unparked := dbtest.Must(m.Poll())
	same(t, describe(unparked, nil), `3 at 532932, attempt 3: message "" "orders" "unparked"`)
	dbtest.OK(unparked.Nak(ctx)) // it has been given two attempts more
	for _, want := range []string{
		`3 at 532932, attempt 4: message "" "orders" "unparked"`,
		`5 at 533288, attempt 2: message "" "orders" "held"`,
		`6 at 533521, attempt 1: pmessage "eu.*" "eu.fr" "by pattern"`,
		`7 at 533803, attempt 1: message "" "\xff" "\x00\xfe\r\n"`,
		`8 at 534073, attempt 1: message "" "orders" ""`,
	} {
		same(t, describe(m.Poll()), want)
	}
	noDelivery(t, m) // message 4 is put off for a century
	publishTo(t, db, "eu.de", "new", 1)
	same(t, delivered(t, m, "new", 1).ID, layout1Base+12)

	m = dbtest.Must(db.Durable("a:b").Join(ctx))
	dropped, _ := errors.AsType[*pubsub.DroppedError](failure(m.Poll()))
	same(t, dropped, &pubsub.DroppedError{Count: 1})
	same(t, describe(m.Poll()), `10 at 545449, attempt 1: message "" "ticks" "2"`)
	same(t, describe(m.Poll()), `11 at 545678, attempt 1: message "" "ticks" "3"`)
	noDelivery(t, m)
}

func layout1Queues(t *testing.T, s *fixture) {
	db, ctx := s.open(), dbtest.Context(t)
	same(t, dbtest.Must(db.Queues(ctx)), []queue.Info{
		{Name: "a:b", Len: 1, Closed: true, ProducedMessages: 1, Producer: "app[7]@host"},
		{
			Name: "work", Bound: 6, Len: 4, ProducedMessages: 5, ProducedBytes: 28, ConsumedMessages: 1, ConsumedBytes: 5,
			Producer: "app[7]@host", Consumer: "app[7]@host",
		},
	})
	work := db.Queue("work")
	n, err := work.TryPutBatch(ctx, [][]byte{[]byte("fifth"), []byte("sixth"), []byte("too many")})
	wraps(t, err, queue.ErrFull)
	same(t, n, 2)
	same(t, fmt.Sprintf("%s", dbtest.Must(work.TryGetBatch(ctx, 9))), "[first\xff second third fourth fifth sixth]")
	same(t, string(dbtest.Must(db.Queue("a:b").TryGet(ctx))), "")
	wraps(t, failure(db.Queue("a:b").TryGet(ctx)), queue.ErrClosed)
}

func layout1Priorities(t *testing.T, s *fixture) {
	db, ctx := s.open(), dbtest.Context(t)
	q, info := db.PriorityQueue("ranks"), priority.Info{Name: "ranks", Len: 5, Updates: 8}
	same(t, dbtest.Must(db.PriorityQueues(ctx)), []priority.Info{info})
	same(t, dbtest.Must(q.Stats(ctx)), priority.Stats{Info: info, Items: 5, Pools: 3})
	same(t, dbtest.Must(q.Score(ctx, 7)), 5)
	dbtest.Must(q.Update(ctx, 8, 5))
	for _, want := range [][2]uint32{{2, 4_000_000_080}, {9, 5}, {3, 5}, {7, 5}, {8, 5}, {1<<32 - 1, 0}} {
		same(t, dbtest.Must(q.TryNext(ctx)), priority.Item{ID: want[0], Priority: want[1]})
	}
	wraps(t, failure(q.TryNext(ctx)), priority.ErrEmpty)
}

func layout1Semaphores(t *testing.T, s *fixture) {
	db, ctx := s.open(redis.WithLease(300*time.Millisecond)), dbtest.Context(t)
	same(t, dbtest.Must(db.Locks(ctx)), []lock.Info{
		{Kind: lock.KindSemaphore, Name: "a:b", Holders: []lock.Holder{}, Waiters: []lock.Waiter{}},
		{Kind: lock.KindSemaphore, Name: "gpus", Slots: 3, Holders: []lock.Holder{}, Waiters: []lock.Waiter{}},
	})
	if token := dbtest.Must(db.Semaphore("gpus").Acquire(ctx)).Token(); token <= layout1Base {
		t.Errorf("the token %d follows %d", token, uint64(layout1Base))
	}
}

func TestNewerLayoutIsRefused(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	for key, options := range map[string][]redis.Option{
		"rlite:format": nil, "__pressure__.rlite:format": nil, "app:format": {redis.WithPrefix("app")},
		"shared.rlite:format": {redis.WithQueuePrefix("shared")},
	} {
		for _, mark := range [][]any{{"SET", key, 2}, {"SET", key, ""}, {"HSET", key, "version", 2}} {
			dbtest.OK(s.admin.Do(ctx, mark...).Err())
			wraps(t, failure(redis.Open(ctx, s.url(), options...)), rlite.ErrNewerFormat)
			s.open(redis.WithPrefix("other"))
			same(t, dbtest.Must(s.admin.Keys(ctx, "*").Result()), []string{key})
			s.flush()
		}
		dbtest.OK(s.admin.Set(ctx, key, 1, 0).Err())
		s.open(options...)
		s.flush()
	}
}
