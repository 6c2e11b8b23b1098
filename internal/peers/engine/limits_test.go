package engine

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

func logTo(log *bytes.Buffer) redis.Option {
	return redis.WithOptions(rlite.WithLogger(slog.New(slog.NewTextHandler(log, nil))))
}

func TestEvictionWarning(t *testing.T) {
	t.Parallel()
	for settings, warnings := range map[string]int{
		"--maxmemory 1gb --maxmemory-policy allkeys-lru":                                1,
		"--maxmemory 1gb --maxmemory-policy volatile-ttl":                               1,
		"--maxmemory 1gb --maxmemory-policy allkeys-lru --rename-command CONFIG hidden": 1,
		"--maxmemory 1gb --maxmemory-policy allkeys-lru --rename-command INFO hidden":   1,
		"--maxmemory 1gb --maxmemory-policy noeviction":                                 0,
		"--maxmemory 0 --maxmemory-policy allkeys-lru":                                  0,
		"--rename-command INFO hidden --rename-command CONFIG secret":                   0,
	} {
		var log bytes.Buffer
		s := newFixture(t, strings.Fields(settings)...)
		db := s.open(logTo(&log))
		s.cutBefore("numpat")
		dbtest.Must(db.NumPat(t.Context()))
		if dbtest.OK(db.Close()); strings.Count(log.String(), "set maxmemory-policy to noeviction") != warnings {
			t.Errorf("with %s the log has %q", settings, &log)
		}
	}
}

func TestEvictionWarningAfterAnOutage(t *testing.T) {
	t.Parallel()
	var log bytes.Buffer
	s, ctx := newFixture(t), dbtest.Context(t)
	db := s.open(logTo(&log))
	dbtest.OK(s.admin.Do(ctx, "CONFIG", "SET", "maxmemory", "1gb", "maxmemory-policy", "allkeys-lfu").Err())
	s.cutBefore("numpat")
	dbtest.Must(db.NumPat(ctx))
	same(t, strings.Count(log.String(), "allkeys-lfu"), 1)
}

func (s *fixture) statistic(section, name string) int {
	text := s.admin.InfoMap(s.t.Context(), section).Item(section, name)
	count, _, _ := strings.Cut(strings.TrimPrefix(text, "calls="), ",")
	n, _ := strconv.Atoi(count) // 0 for a command that has not run
	return n
}

// awaitConnectedMember waits until a server sees the subscription that spares an idle member
// the renewal of its lease.
func awaitConnectedMember(t *testing.T, server *goredis.Client) {
	t.Helper()
	testproc.Eventually(t, "the member is connected", func() bool { return len(server.PubSubChannels(t.Context(), "*:member:*").Val()) == 1 })
}

func TestIdleMemberFollowsThePrimary(t *testing.T) {
	t.Parallel()
	old, next := newFixture(t, quickSync...), newFixture(t)
	next.follow(old)
	joinJobs(t, old.open(redis.WithPatience(3*time.Second)))
	awaitConnectedMember(t, old.admin)
	catchUp(t, old.admin, next.admin)
	next.promote(old)
	old.follow(next) // which leaves its connections open
	awaitConnectedMember(t, next.admin)
}

func TestIdleWaitersWriteNothing(t *testing.T) {
	t.Parallel()
	s, ctx := newLockFixture(t), dbtest.Context(t)
	db := s.openDirect(redis.WithPatience(3*time.Second), redis.WithLease(time.Hour)) // a member's lease is 1 s
	m := joinJobs(t, db)
	dbtest.OK(errors.Join(db.Queue("empty").Create(ctx, 0), db.Queue("full").Create(ctx, 1), db.Queue("full").Put(ctx, nil)))
	dbtest.OK(db.Durable("full").Create(ctx, pubsub.WithChannels("full"), pubsub.WithMaxBytes(1), pubsub.WithDurableOverflow(pubsub.Block)))
	publishTo(t, db, "full", "", 1)
	dbtest.Must(db.Mutex("m").Acquire(ctx))
	joinLine(t, db)
	changes := func() int { return s.statistic("Persistence", "rdb_changes_since_last_save") }
	awaitConnectedMember(t, s.admin)

	before, polls := changes(), s.statistic("Commandstats", "cmdstat_evalsha")
	delivery := inBackground(func() (pubsub.Delivery, error) { return m.Receive(ctx) })
	started(func() error { return failure(db.Queue("empty").Get(ctx)) })
	started(func() error { return db.Queue("full").Put(ctx, nil) })
	started(func() error { return failure(db.PriorityQueue("p").Next(ctx)) })
	started(func() error { return failure(db.Endpoint("e").Collect(ctx)) })
	started(func() error {
		return db.Endpoint("served").Serve(ctx, func(context.Context, rpc.Content) (rpc.Message, error) { return rpc.Message{}, nil })
	})
	started(func() error { return failure(db.Publish(ctx, "full", nil)) })
	testproc.Eventually(t, "they have polled for longer than a lease", func() bool {
		return s.statistic("Commandstats", "cmdstat_evalsha") > polls+100
	})
	same(t, len(dbtest.Must(db.Durable("jobs").Info(ctx)).Members), 1)
	same(t, changes()-before, 0)

	// What it receives now is its own, although its old lease is over.
	publishTo(t, db, "c", "job", 1)
	dbtest.OK(dbtest.Must(delivery()).Ack(ctx))
}

func TestIdleMemberThatIsCutOffIsRemoved(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	joinJobs(t, s.open(redis.WithPatience(time.Second)))
	jobs := s.openDirect().Durable("jobs")
	s.setDown(true)
	testproc.Eventually(t, "the member is gone", func() bool { return len(dbtest.Must(jobs.Info(ctx)).Members) == 0 })
}

func TestPublishPastTheOutputLimit(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t, "--client-output-buffer-limit", "pubsub 4mb 0 0"), dbtest.Context(t)
	db := s.openDirect()
	sub := dbtest.Must(db.Subscribe(ctx, "c"))
	batch := func(channel string, n, size int) error {
		return failure(db.PublishBatch(ctx, slices.Repeat([]pubsub.Publication{{Channel: channel, Payload: make([]byte, size)}}, n)))
	}
	// Each batch is delivered whole or refused, on either side of the limit.
	for _, c := range []struct {
		n, size int
		fits    bool
	}{{1, 5 << 20, false}, {1, 3700 << 10, false}, {1, 3400 << 10, true}, {5, 1 << 20, false}, {3, 1 << 20, true}, {4200, 1000, false}, {3900, 1000, true}} {
		err := batch("c", c.n, c.size)
		if !c.fits {
			dbtest.WantError(t, err, rlite.ErrMessageTooLarge, "client-output-buffer-limit")
			continue
		}
		dbtest.OK(err)
		for range c.n {
			same(t, len(dbtest.Must(sub.Receive(ctx)).Payload), c.size)
		}
	}
	dbtest.OK(batch("unheard", 5, 1<<20))
	dbtest.OK(errors.Join(failure(db.SPublish(ctx, "c", make([]byte, 5<<20))), sub.SSubscribe(ctx, "c")))
	dbtest.WantError(t, failure(db.SPublish(ctx, "c", make([]byte, 5<<20))), rlite.ErrMessageTooLarge, "client-output-buffer-limit")
	dbtest.OK(s.admin.ConfigSet(ctx, "client-output-buffer-limit", "pubsub 0 0 0").Err())
	dbtest.OK(batch("c", 1, 5<<20))
	same(t, len(dbtest.Must(sub.Receive(ctx)).Payload), 5<<20)

	// Without CONFIG, the limit is taken to be Redis's default.
	dbtest.WantError(t, failure(s.openAs("~*", "&*", "-config").Publish(ctx, "c", make([]byte, 32<<20))), rlite.ErrMessageTooLarge)
}

func TestRequestPastTheServersLimit(t *testing.T) {
	t.Parallel()
	for _, setting := range []string{"proto-max-bulk-len", "client-query-buffer-limit"} {
		s, ctx := newFixture(t, "--"+setting, "1mb", "--rename-command", "CONFIG", ""), dbtest.Context(t)
		for _, url := range []string{s.url(), s.server.URL()} {
			db, large := openURL(t, url+"?pool_size=1", redis.WithPatience(time.Hour), redis.WithPrefix(url)), make([]byte, 3<<20)
			q := db.Queue("q")
			dbtest.OK(errors.Join(q.Create(ctx, 0), db.Durable("jobs").Create(ctx, pubsub.WithChannels("durable"))))
			for _, err := range []error{
				q.Put(ctx, large), failure(db.Publish(ctx, "c", large)), failure(db.Publish(ctx, "durable", large)),
				failure(db.PublishBatch(ctx, []pubsub.Publication{{}, {Payload: large}})), failure(db.Endpoint("e").Call(ctx, large)),
				failure(db.SPublish(ctx, "c", large)),
			} {
				if dbtest.WantError(t, err, rlite.ErrMessageTooLarge, setting); errors.Is(err, redis.ErrUncertain) {
					t.Errorf("a refused request is uncertain: %v", err)
				}
			}
			dbtest.OK(q.Put(ctx, nil))
		}
	}
}

func TestCutIsNotTakenForASizeLimit(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	q := s.open().Queue("q")
	dbtest.OK(q.Create(ctx, 0))
	cut := s.cutBefore("\nput\r")
	dbtest.OK(q.Put(ctx, make([]byte, 3<<20)))
	<-cut
	same(t, dbtest.Must(q.Len(ctx)), 1)
}

func TestMemberHoldsAtMost64MiB(t *testing.T) {
	t.Parallel()
	db, ctx := onRedis(t)(), dbtest.Context(t)
	m, large := joinJobs(t, db), make([]byte, 16<<20)
	for range 6 {
		dbtest.Must(db.Publish(ctx, "c", large))
	}
	// These make the average message small.
	dbtest.Must(db.PublishBatch(ctx, slices.Repeat([]pubsub.Publication{{Channel: "c"}}, 3000)))
	var first pubsub.Delivery
	for i := range 4 {
		if d := dbtest.Must(m.Receive(ctx)); i == 0 {
			first = d
		}
	}
	noDelivery(t, m)
	same(t, dbtest.Must(db.Durable("jobs").Info(ctx)).Unacked, 4)
	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	fifth := inBackground(func() (pubsub.Delivery, error) { return m.Receive(waiting) })
	dbtest.OK(errors.Join(first.Ack(ctx), failure(fifth())))
	noDelivery(t, m)
}
