package engine

import (
	"context"
	"errors"
	"strconv"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
	"github.com/rlitego/rlite-go/rlite/redis"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

var quickSync = []string{"--repl-diskless-sync-delay", "0", "--repl-ping-replica-period", "1"}

// follow makes s a replica of primary, over a link that the test can break.
func (s *fixture) follow(primary *fixture) (link *proxy) {
	link = newProxy(s.t, primary.server.Network(), primary.server.Addr())
	dbtest.OK(s.admin.Do(s.t.Context(), "REPLICAOF", "127.0.0.1", portOf(link.listener.Addr().String())).Err())
	return link
}

// promote makes s a primary, to which the proxy of entry sends new connections.
func (s *fixture) promote(entry *fixture) {
	dbtest.OK(s.admin.Do(s.t.Context(), "REPLICAOF", "NO", "ONE").Err())
	entry.retarget(s.server.Network(), s.server.Addr())
}

func (s *fixture) awaitUptime(seconds int) {
	testproc.Eventually(s.t, "the server has been up for long enough", func() bool {
		return dbtest.Must(strconv.Atoi(s.admin.InfoMap(s.t.Context(), "server").Item("Server", "uptime_in_seconds"))) >= seconds
	})
}

func TestReplicaIsAnOutage(t *testing.T) {
	t.Parallel()
	for name, readOnly := range map[string]string{"ReadOnly": "yes", "Writable": "no"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, ctx := newFixture(t, "--replica-read-only", readOnly), dbtest.Context(t)
			hasty := redis.WithPatience(30 * time.Millisecond)
			db := s.open(hasty)
			dbtest.OK(db.Queue("q").Create(ctx, 0))
			waiter := inBackground(func() ([]byte, error) { return s.open(hasty).Queue("q").Get(ctx) })
			s.follow(newFixture(t)).setDown(true)

			for _, db := range []*rlite.DB{db, s.open(hasty), s.openAs("~*", "&*", "-@dangerous")} {
				short, cancel := context.WithTimeout(ctx, time.Second)
				dbtest.WantError(t, failure(db.Publish(short, "c", nil)), redis.ErrUnavailable)
				cancel()
			}
			for _, err := range []error{
				failure(db.PublishBatch(ctx, make([]pubsub.Publication, 2))), failure(db.Subscribe(ctx, "c")),
				failure(db.Queues(ctx)), failure(db.NumPat(ctx)),
			} {
				dbtest.WantError(t, err, redis.ErrUnavailable, "replica")
			}
			wraps(t, failure(waiter()), redis.ErrUnavailable)
			s.promote(s)
			wantRoundTrip(t, db)
		})
	}
}

func TestDemotionLosesNoMessageSilently(t *testing.T) {
	t.Parallel()
	for name, open := range map[string]func(*fixture) *rlite.DB{
		"URL":       func(s *fixture) *rlite.DB { return s.open() },
		"OwnClient": func(s *fixture) *rlite.DB { return s.openClient(goredis.Options{}) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			old, next, ctx := newFixture(t), newFixture(t), dbtest.Context(t)
			db, there := open(old), dbtest.Must(next.open().Subscribe(ctx, "c"))
			follower := dbtest.Must(db.Subscribe(ctx, "other"))
			publishTo(t, db, "c", "before", 0)
			sharder, shardThere := open(old), dbtest.Must(next.open().NewSubscriber(ctx))
			dbtest.OK(shardThere.SSubscribe(ctx, "c"))

			// The connections to the old primary stay open.
			next.promote(old)
			old.follow(next).setDown(true)
			same(t, dbtest.Must(sharder.SPublish(ctx, "c", nil)), 1)
			dbtest.OK(next.open().Durable("wait").Create(ctx, pubsub.WithChannels("x"))) // lasts as long as a publisher's window
			for i := range 50 {
				publishTo(t, db, "c", strconv.Itoa(i), 1)
				wantMessages(t, there, strconv.Itoa(i))
			}
			wantMessages(t, follower, "gap")
			publishTo(t, db, "other", "after", 1)
			wantMessages(t, follower, "after")
		})
	}
}

func TestFailoverUnderLoad(t *testing.T) {
	t.Parallel()
	primary, replica := newFixture(t, quickSync...), newFixture(t)
	replica.follow(primary)
	catchUp(t, primary.admin, replica.admin)
	load := startLoad(t, primary.open(loadOptions...), primary.open(loadOptions...))
	freeze(t, primary.admin, replica.admin)
	primary.server.Kill()
	replica.promote(primary)
	load.awaitProgress()
	load.finish()
}

func TestFailoverToAReplicaThatWasBehind(t *testing.T) {
	t.Parallel()
	primary, replica, ctx := newLockFixture(t, quickSync...), newFixture(t), dbtest.Context(t)
	link := replica.follow(primary)
	db := primary.open(redis.WithLease(shortLease), redis.WithPatience(time.Hour))
	q, e, m := db.Queue("q"), db.Endpoint("e"), joinJobs(t, db)
	sub := dbtest.Must(db.Subscribe(ctx, "news"))
	dbtest.OK(errors.Join(q.Create(ctx, 0), q.Put(ctx, []byte("old"))))
	publishTo(t, db, "c", "old", 1)
	call := dbtest.Must(e.Send(ctx, rpc.Message{}))
	replica.awaitUptime(3) // which must not shorten the hold-off
	catchUp(t, primary.admin, replica.admin)

	link.setDown(true)
	dbtest.OK(errors.Join(failure(q.Get(ctx)), q.Put(ctx, []byte("new")), delivered(t, m, "old", 1).Ack(ctx), failure(e.Collect(ctx))))
	held := dbtest.Must(db.Mutex("m").Acquire(ctx))
	primary.server.Kill()
	replica.promote(primary)

	next := dbtest.Must(replica.open(redis.WithLease(shortLease)).Mutex("m").Acquire(ctx))
	if early := time.Until(held.Expiry()); early > 0 || next.Token() <= held.Token() {
		t.Errorf("token %d follows %d, %v before the lease's end", next.Token(), held.Token(), early)
	}
	wraps(t, held.Verify(ctx), lock.ErrLost)
	// The request is not collected again, while what was taken or acknowledged comes again.
	wraps(t, failure(e.TryCollect(ctx)), rpc.ErrNoRequest)
	wraps(t, failure(call.Wait(ctx)), rlite.ErrLost)
	same(t, dbtest.Must(q.TryGetBatch(ctx, 2)), [][]byte{[]byte("old")})
	delivered(t, m, "old", 1)
	wantMessages(t, sub, "gap")
}

// Each primary is a database of its own until the old one is demoted, and its writes are lost.
func TestTwoPrimaries(t *testing.T) {
	t.Parallel()
	old, next, ctx := newLockFixture(t, quickSync...), newFixture(t, quickSync...), dbtest.Context(t)
	next.follow(old)
	here, there := old.open(redis.WithLease(shortLease)), next.open()
	sub := dbtest.Must(here.Subscribe(ctx, "news"))
	dbtest.OK(errors.Join(here.Queue("q").Create(ctx, 0), here.Queue("q").Put(ctx, []byte("before"))))
	catchUp(t, old.admin, next.admin)
	next.promote(next)
	dbtest.OK(errors.Join(here.Queue("q").Put(ctx, []byte("lost")), there.Queue("q").Put(ctx, []byte("kept"))))
	held := dbtest.Must(here.Mutex("m").Acquire(ctx))
	publishTo(t, there, "news", "missed", 0)

	old.retarget(next.server.Network(), next.server.Addr())
	old.follow(next)
	wraps(t, held.Verify(ctx), lock.ErrLost)
	same(t, dbtest.Must(here.Queue("q").TryGetBatch(ctx, 3)), [][]byte{[]byte("before"), []byte("kept")})
	wantMessages(t, sub, "gap")
}

// The server has the same run id at the end as at the start, and has lost what the other did.
func TestFailoverThereAndBack(t *testing.T) {
	t.Parallel()
	first, second, ctx := newLockFixture(t, quickSync...), newFixture(t, quickSync...), dbtest.Context(t)
	lease := redis.WithLease(time.Second)
	db := first.openDirect(lease)
	call := dbtest.Must(db.Endpoint("e").Send(ctx, rpc.Message{}))
	second.follow(first)
	catchUp(t, first.admin, second.admin)
	second.promote(second)
	link := first.follow(second)
	catchUp(t, second.admin, first.admin)
	link.setDown(true)

	other := second.open(lease)
	dbtest.Must(other.Mutex("m").Acquire(ctx))
	first.promote(first)
	promoted := time.Now()
	dbtest.Must(db.Mutex("m").Acquire(ctx))
	if opens := dbtest.Must(first.admin.HGet(ctx, "rlite:lock:server", "opens").Int64()); opens < promoted.Add(time.Second).UnixMilli() {
		t.Errorf("the hold-off ended at %d, after a promotion at %d", opens, promoted.UnixMilli())
	}
	wraps(t, failure(call.Wait(ctx)), rlite.ErrLost)
}

func TestHoldOffCountsFromTheRestart(t *testing.T) {
	t.Parallel()
	for name, args := range map[string][]string{"WithData": persistent, "Empty": nil} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, ctx := newLockFixture(t, args...), dbtest.Context(t)
			m := s.open(redis.WithLease(time.Second)).Mutex("m")
			dbtest.OK(dbtest.Must(m.Acquire(ctx)).Release(ctx))
			s.restart()
			s.awaitUptime(2)
			dbtest.Must(m.Acquire(ctx))
			wantNoHoldOff(s)
		})
	}
}
