package engine

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite/queue"
	"github.com/rlitego/rlite-go/rlite/redis"
)

// dumpKeys returns what the protocol defines of each key under a prefix.
func (p pressure) dumpKeys(prefix string) map[string]string {
	keys := map[string]string{}
	for _, key := range dbtest.Must(p.r.Keys(p.ctx, prefix+":*").Result()) {
		switch suffix := strings.TrimPrefix(key, p.list); {
		case suffix == "":
			keys[suffix] = fmt.Sprint(dbtest.Must(p.r.LRange(p.ctx, key, 0, -1).Result()))
		case suffix == ":producer" || suffix == ":consumer":
			keys[suffix] = p.r.Type(p.ctx, key).Val()
		case p.r.Type(p.ctx, key).Val() == "list":
			keys[suffix] = fmt.Sprint(p.length(suffix), " tokens")
		default:
			keys[suffix] = dbtest.Must(p.r.Get(p.ctx, key).Result())
		}
	}
	return keys
}

func (s *fixture) untilBlocked(clients int) {
	testproc.Eventually(s.t, "the other clients block", func() bool {
		return s.admin.InfoMap(s.t.Context(), "clients").Item("Clients", "blocked_clients") == strconv.Itoa(clients)
	})
}

// untilWaiting returns when a call of ours waits on a channel that ends in suffix.
func (s *fixture) untilWaiting(suffix string) {
	testproc.Eventually(s.t, "a call waits", func() bool {
		return len(s.admin.PubSubChannels(s.t.Context(), "__rlite__:*"+suffix).Val()) > 0
	})
}

func (s *fixture) wantNoQueueKeys() {
	s.t.Helper()
	if left := dbtest.Must(s.admin.Keys(s.t.Context(), "__pressure__*").Result()); len(left) > 0 {
		s.t.Errorf("keys are left: %q", left)
	}
}

func TestPressureKeyForKey(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	third := goredis.NewClient(&goredis.Options{Network: s.server.Network(), Addr: s.server.Addr(), DB: 3})
	defer third.Close()
	q := openURL(t, s.url()+"/3", redis.WithQueuePrefix("ours")).Queue("q")
	ours, theirs := pressure{ctx, third, "ours:q"}, pressure{ctx, third, "theirs:q"}
	put := func(item string) func() error {
		return func() error { return errors.Join(q.Put(ctx, []byte(item)), theirs.put(item)) }
	}
	get := func() error { return errors.Join(failure(q.Get(ctx)), failure(theirs.get())) }
	for i, step := range []func() error{
		func() error { return errors.Join(q.Create(ctx, 2), theirs.create(2)) },
		put("a"), put("bb"), get, put(""), get,
		func() error { return errors.Join(q.Close(ctx), theirs.close()) },
		get,
		func() error { theirs.delete(); return q.Delete(ctx) },
	} {
		wraps(t, step(), nil)
		if got, want := ours.dumpKeys("ours"), theirs.dumpKeys("theirs"); !maps.Equal(got, want) || (len(got) == 0) != (i == 8) {
			t.Fatalf("after step %d the keys are %q, want %q", i, got, want)
		}
	}
}

func TestPressureClientsOnBothSides(t *testing.T) {
	t.Parallel()
	const each = 100
	for name, sides := range map[string]struct{ producers, consumers string }{
		"ToThem": {"o", "f"}, "FromThem": {"f", "o"}, "Mixed": {"off", "off"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, ctx := newFixture(t), dbtest.Context(t)
			q, p := s.openDirect().Queue("q"), s.pressureClient()
			dbtest.OK(p.create(3))
			put := map[rune]func(string) error{'f': p.put, 'o': func(item string) error { return q.Put(ctx, []byte(item)) }}
			get := map[rune]func() (string, error){'f': p.get, 'o': func() (string, error) {
				item, err := q.Get(ctx)
				return string(item), err
			}}
			var producers, consumers sync.WaitGroup
			for i, who := range sides.producers {
				producers.Go(func() {
					for n := range each {
						dbtest.OK(put[who](strconv.Itoa(i*each + n)))
					}
				})
			}
			got := make([][]int, len(sides.consumers))
			for i, who := range sides.consumers {
				consumers.Go(func() {
					latest := map[int]int{}
					for item, err := get[who](); !errors.Is(err, queue.ErrClosed); item, err = get[who]() {
						n := dbtest.Must(strconv.Atoi(dbtest.Must(item, err)))
						if n < latest[n/each] {
							t.Errorf("got %d after %d", n, latest[n/each])
						}
						latest[n/each], got[i] = n, append(got[i], n)
					}
				})
			}
			producers.Wait()
			wraps(t, q.Close(ctx), nil)
			consumers.Wait()
			all, total := slices.Sorted(slices.Values(slices.Concat(got...))), each*len(sides.producers)
			if len(all) != total || len(slices.Compact(all)) != total {
				t.Errorf("got %d items, want each of %d once", len(all), total)
			}
			if info := dbtest.Must(q.Info(ctx)); info.ProducedMessages != uint64(total) || info.ConsumedMessages != uint64(total) || info.ConsumedBytes != info.ProducedBytes {
				t.Errorf("the counters are %+v", info)
			}
			if p.length(":producer_free") != 1 || p.length(":consumer_free") != 1 || p.length(":not_full") != 1 {
				t.Errorf("the keys are %q", p.dumpKeys("__pressure__"))
			}
		})
	}
}

func TestBlockedPressureClientsAreWoken(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	q, p := s.open().Queue("q"), s.pressureClient()
	dbtest.OK(q.Create(ctx, 1))
	theyGet := func(want string, wantErr error, wake func() error) {
		t.Helper()
		get := inBackground(p.get)
		s.untilBlocked(1)
		wraps(t, wake(), nil)
		if item, err := get(); item != want || !errors.Is(err, wantErr) {
			t.Fatalf("they got %q, %v", item, err)
		}
	}
	theyPut := func(item string, wantErr error, wake func() error) {
		t.Helper()
		put := started(func() error { return p.put(item) })
		s.untilBlocked(1)
		wraps(t, q.TryPut(ctx, nil), queue.ErrFull)
		wraps(t, wake(), nil)
		wraps(t, put(), wantErr)
	}
	theyGet("a", nil, func() error { return q.Put(ctx, []byte("a")) })
	dbtest.OK(q.Put(ctx, []byte("b")))
	theyPut("c", nil, func() error { return failure(q.Get(ctx)) })
	r := dbtest.Must(q.Reserve(ctx, 1))
	theyPut("d", nil, func() error { return r.Confirm(ctx) })
	r = dbtest.Must(q.Reserve(ctx, 1))
	theyGet("d", nil, func() error { return r.Release(ctx) })
	theyGet("", queue.ErrClosed, func() error { return q.Close(ctx) })
	wraps(t, p.put("e"), queue.ErrClosed)

	dbtest.OK(errors.Join(q.Delete(ctx), q.Create(ctx, 1)))
	theyGet("", queue.ErrClosed, func() error { return q.Delete(ctx) })
	s.wantNoQueueKeys()
	dbtest.OK(errors.Join(p.create(1), p.put("f")))
	theyPut("g", queue.ErrNotFound, func() error { return q.Delete(ctx) })
	s.wantNoQueueKeys()
}

func TestPressureClientsEndOurWaits(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	db, p := s.open(), s.pressureClient()
	q := db.Queue("q")
	dbtest.OK(errors.Join(p.create(1), p.put("a")))
	wraps(t, q.Create(ctx, 1), queue.ErrExists)
	want := queue.Info{Name: "q", Bound: 1, Len: 1, ProducedMessages: 1, ProducedBytes: 1, Producer: "foreign"}
	if got := dbtest.Must(db.Queues(ctx)); !slices.Equal(got, []queue.Info{want}) {
		t.Errorf("the queues are %+v", got)
	}
	pinned := dbtest.Must(q.Pin(ctx))
	put := started(func() error { return q.Put(ctx, nil) })
	s.untilWaiting("room:q")
	dbtest.OK(p.close())
	wraps(t, put(), queue.ErrClosed)

	p.delete()
	dbtest.OK(p.create(1))
	wraps(t, pinned.Put(ctx, nil), queue.ErrDeleted)
	get := inBackground(func() ([]byte, error) { return q.Get(ctx) })
	s.untilWaiting("items:q")
	p.delete()
	wraps(t, failure(get()), queue.ErrDeleted)
	s.wantNoQueueKeys()
}

func TestRolesOfOtherClientsAreRespected(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	q, p := s.open(redis.WithLease(300*time.Millisecond)).Queue("q"), s.pressureClient()
	dbtest.OK(errors.Join(p.create(0), p.put("a")))
	p.pop(":producer_free")
	p.pop(":consumer_free")
	get := inBackground(func() ([]byte, error) { return q.TryGet(ctx) })
	wraps(t, q.TryPut(ctx, nil), queue.ErrFull)
	wraps(t, failure(get()), queue.ErrEmpty)
	closed := started(func() error { return q.Close(ctx) })
	brief, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
	defer cancel()
	wraps(t, q.Put(brief, nil), context.DeadlineExceeded)
	if p.has(":closed") || p.length("") != 1 {
		t.Fatalf("acted without a role: %q", p.dumpKeys("__pressure__"))
	}
	p.push(":producer_free")
	wraps(t, closed(), nil)
	// The consumer never comes back.
	wraps(t, q.Delete(ctx), nil)
	s.wantNoQueueKeys()
}

func TestQueueKeysThatAreNotAQueue(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	db := s.open()
	dbtest.OK(db.Queue("q").Create(ctx, 1))
	wraps(t, db.Queue("q:closed").Create(ctx, 1), errors.ErrUnsupported)
	if got := dbtest.Must(s.open(redis.WithQueuePrefix("__press*")).Queues(ctx)); len(got) != 0 {
		t.Errorf("a prefix was taken for a pattern: %+v", got)
	}
	dbtest.OK(s.admin.Set(ctx, "__pressure__:q:bound", "many", 0).Err())
	if err := db.Queue("q").Put(ctx, nil); !strings.Contains(fmt.Sprint(err), ":bound") {
		t.Errorf("a malformed bound gives %v", err)
	}
	wraps(t, db.Queue("q").Delete(ctx), nil)
	s.wantNoQueueKeys()
}
