package engine

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
	"github.com/rlitego/rlite-go/rlite/redis"
)

// newLockFixture returns a fixture whose hold-off after starting is already over.
func newLockFixture(t *testing.T, args ...string) *fixture {
	s := newFixture(t, args...)
	endHoldOff(t, s.server.URL())
	return s
}

// endHoldOff waits out a short hold-off, so that later locks need not wait for a long one.
func endHoldOff(t *testing.T, url string, options ...redis.Option) {
	db := openURL(t, url, append(options, redis.WithLease(100*time.Millisecond))...)
	dbtest.OK(errors.Join(dbtest.Must(db.Mutex("first").Acquire(dbtest.Context(t))).Release(t.Context()), db.Close()))
}

func TestLockConformance(t *testing.T) {
	t.Parallel()
	conformance.Lock(t, func(t *testing.T) func() *rlite.DB {
		s := newLockFixture(t)
		return func() *rlite.DB { return s.openDirect() }
	})
}

// joinLine returns once one more waiter is in line for the mutex m.
func joinLine(t *testing.T, db *rlite.DB) func() (*lock.Lock, error) {
	ctx := dbtest.Context(t)
	waiting := func() int { return len(dbtest.Must(db.Mutex("m").Info(ctx)).Waiters) }
	before := waiting()
	result := inBackground(func() (*lock.Lock, error) { return db.Mutex("m").Acquire(ctx) })
	testproc.Eventually(t, "the waiter is in line", func() bool { return waiting() > before })
	return result
}

func TestHolderLearnsOfItsLossFirst(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*fixture){
		"CutOff":             func(s *fixture) { s.setDown(true) },
		"Flush":              (*fixture).flush,
		"Restart":            (*fixture).restart,
		"CutOffAndFlushed":   func(s *fixture) { s.setDown(true); s.flush() },
		"CutOffAndRestarted": func(s *fixture) { s.setDown(true); s.restart() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, ctx := newLockFixture(t), dbtest.Context(t)
			held := dbtest.Must(s.open(redis.WithLease(shortLease)).Mutex("m").Acquire(ctx))
			holding := held.Context()
			fault(s)
			// A newcomer, who has seen nothing of the server's past.
			next := dbtest.Must(s.openDirect(redis.WithLease(shortLease)).Mutex("m").Acquire(ctx))
			if early := time.Until(held.Expiry()); early > 0 {
				t.Errorf("the lock was handed on %v before the lease's end", early)
			}
			wraps(t, context.Cause(holding), lock.ErrLost)
			wraps(t, held.Verify(ctx), lock.ErrLost)
			if next.Token() <= held.Token() {
				t.Errorf("token %d follows %d", next.Token(), held.Token())
			}
			s.setDown(false)
			wraps(t, held.Release(ctx), nil)
			wraps(t, next.Verify(ctx), nil)
		})
	}
}

func TestLockTakenAfterTheLastSnapshot(t *testing.T) {
	t.Parallel()
	s, ctx := newLockFixture(t), dbtest.Context(t)
	dbtest.OK(s.admin.Save(ctx).Err())
	held := dbtest.Must(s.open(redis.WithLease(shortLease)).Mutex("m").Acquire(ctx))
	s.setDown(true)
	s.server.Kill()
	dbtest.OK(s.server.Start())
	next := dbtest.Must(s.openDirect(redis.WithLease(shortLease)).Mutex("m").TryAcquire(ctx))
	if early := time.Until(held.Expiry()); early > 0 || next.Token() <= held.Token() {
		t.Errorf("token %d follows %d, %v before the lease's end", next.Token(), held.Token(), early)
	}
}

func TestTokensRiseWhenTheClockIsBehind(t *testing.T) {
	t.Parallel()
	s, ctx := newLockFixture(t), dbtest.Context(t)
	dbtest.OK(s.admin.HSet(ctx, "rlite:lock:server", "token", time.Now().Add(time.Hour).UnixMicro()).Err())
	m := s.open(redis.WithLease(300 * time.Millisecond)).Mutex("m")
	before := dbtest.Must(m.Acquire(ctx))
	s.flush()
	if after := dbtest.Must(m.Acquire(ctx)); after.Token() <= before.Token() {
		t.Errorf("token %d follows %d", after.Token(), before.Token())
	}
}

func TestLeaseAndLineOutlastShortOutages(t *testing.T) {
	t.Parallel()
	const lease = 12 * time.Second // a waiter on a silent connection misses 5 s of it
	s, ctx := newLockFixture(t, persistent...), dbtest.Context(t)
	open := func() *rlite.DB { return s.open(redis.WithLease(lease)) }
	held := dbtest.Must(open().Mutex("m").Acquire(ctx))
	first, second := joinLine(t, open()), joinLine(t, open())
	for _, fault := range []func(){s.restart, s.cut, s.silence} {
		fault()
		since := time.Now()
		testproc.Eventually(t, "the lease is renewed", func() bool { return held.Expiry().After(since.Add(lease)) })
		wraps(t, held.Verify(ctx), nil)
	}
	s.cut() // rather than wait for the waiters' reads to time out
	wraps(t, held.Release(ctx), nil)
	wraps(t, dbtest.Must(first()).Release(ctx), nil)
	wraps(t, dbtest.Must(second()).Verify(ctx), nil)
}

func TestLostRepliesChangeNoLock(t *testing.T) {
	t.Parallel()
	s, ctx := newLockFixture(t), dbtest.Context(t)
	gpus, observer := s.open().Semaphore("gpus"), s.openDirect().Semaphore("gpus")
	var held *lock.Lock
	for _, step := range []struct {
		op      string
		do      func() error
		holders int
	}{
		{"resize", func() error { return gpus.Create(ctx, 2) }, 0},
		{"acquire", func() (err error) { held, err = gpus.TryAcquire(ctx); return err }, 1},
		{"delete", func() error { return gpus.Delete(ctx) }, 1},
		{"resize", func() error { return gpus.Create(ctx, 2) }, 1},
		{"leave", func() error { return held.Release(ctx) }, 0},
	} {
		cut := s.cutAfter("\n" + step.op + "\r")
		wraps(t, step.do(), nil)
		<-cut
		if info := dbtest.Must(observer.Info(ctx)); len(info.Holders) != step.holders || len(info.Waiters) != 0 {
			t.Fatalf("after %s: %+v", step.op, info)
		}
	}
}

func TestAcquireThatGivesUpLeavesNoHolder(t *testing.T) {
	t.Parallel()
	s, ctx := newLockFixture(t), dbtest.Context(t)
	m := s.open(redis.WithLease(time.Hour), redis.WithPatience(time.Nanosecond)).Mutex("m")
	s.cutAfter("\nacquire\r")
	_, err := m.Acquire(ctx)
	wraps(t, err, redis.ErrUnavailable)
	dbtest.Must(s.openDirect().Mutex("m").Acquire(ctx))
}

func TestFlushUnderWaiters(t *testing.T) {
	t.Parallel()
	s, ctx := newLockFixture(t), dbtest.Context(t)
	db := s.open(redis.WithLease(shortLease))
	dbtest.OK(db.Semaphore("s").Create(ctx, 0))
	forSlot := inBackground(func() (*lock.Lock, error) { return db.Semaphore("s").Acquire(ctx) })
	testproc.Eventually(t, "it waits", func() bool { return len(dbtest.Must(db.Semaphore("s").Info(ctx)).Waiters) == 1 })
	held := dbtest.Must(db.Mutex("m").Acquire(ctx))
	forMutex := joinLine(t, db)
	s.flush()
	_, err := forSlot()
	wraps(t, err, lock.ErrNotFound)
	wraps(t, dbtest.Must(forMutex()).Verify(ctx), nil)
	wraps(t, held.Verify(ctx), lock.ErrLost)
}

// lockHolder takes the mutex m, and verifies it when told to.
var lockHolder = testproc.NewRole("lock holder", func(args []string) error {
	ctx := context.Background()
	held := dbtest.Must(dbtest.Must(redis.Open(ctx, args[0], redis.WithLease(shortLease))).Mutex("m").Acquire(ctx))
	fmt.Println(held.Token())
	testproc.Hear()
	fmt.Println("lost:", errors.Is(held.Verify(ctx), lock.ErrLost))
	return nil
})

func TestStoppedHolderAndKilledWaiter(t *testing.T) {
	t.Parallel()
	s, ctx := newLockFixture(t), dbtest.Context(t)
	db := s.openDirect()
	holder := lockHolder.Start(t, s.url())
	token := dbtest.Must(strconv.ParseUint(holder.Line(), 10, 64))
	waiter := lockHolder.Start(t, s.url())
	testproc.Eventually(t, "it waits", func() bool { return len(dbtest.Must(db.Mutex("m").Info(ctx)).Waiters) == 1 })
	next := joinLine(t, db)
	waiter.Kill()
	holder.Stop()
	if held := dbtest.Must(next()); held.Token() <= token {
		t.Errorf("token %d follows %d", held.Token(), token)
	}
	holder.Continue()
	holder.Say("verify")
	holder.Expect("lost: true")
}

func TestKilledHolderLeavesNoKeys(t *testing.T) {
	t.Parallel()
	s, ctx := newLockFixture(t), dbtest.Context(t)
	holder := lockHolder.Start(t, s.url())
	holder.Line()
	holder.Kill()
	keys := func() int { return len(dbtest.Must(s.admin.Keys(ctx, "*:mm").Result())) }
	if keys() == 0 {
		t.Fatal("a held mutex has no keys")
	}
	testproc.Eventually(t, "the keys expire", func() bool { return keys() == 0 })
	if left := dbtest.Must(s.openDirect().Locks(ctx)); len(left) != 0 {
		t.Errorf("left: %+v", left)
	}
}

func TestBadLeaseAndHeartbeat(t *testing.T) {
	t.Parallel()
	s := newFixture(t)
	for _, option := range []redis.Option{redis.WithLease(0), redis.WithLease(25 * time.Hour), redis.WithHeartbeat(-1), redis.WithHeartbeat(2 * time.Hour)} {
		if _, err := redis.Open(t.Context(), s.url(), option); !strings.Contains(fmt.Sprint(err), "must be") {
			t.Errorf("a bad option gives %v", err)
		}
	}
}

func TestNoHoldOffOnAServerThatHasLostNothing(t *testing.T) {
	t.Parallel()
	s, ctx := newFixture(t), dbtest.Context(t)
	s.awaitUptime(2)
	dbtest.Must(s.open(redis.WithLease(time.Second)).Mutex("m").Acquire(ctx))
	wantNoHoldOff(s)
}

// wantNoHoldOff fails unless the holder of the mutex m got it at once.
func wantNoHoldOff(s *fixture) {
	t, ctx := s.t, s.t.Context()
	// A waiter's place is the time of its arrival, and the hold-off's end is kept.
	entry := dbtest.Must(s.admin.HVals(ctx, "rlite:lock:entries:mm").Result())[0]
	arrived := dbtest.Must(strconv.ParseInt(strings.Fields(entry)[2], 10, 64)) / 1000
	if opens := dbtest.Must(s.admin.HGet(ctx, "rlite:lock:server", "opens").Int64()); opens > arrived {
		t.Errorf("the first lock was held off for %d ms", opens-arrived)
	}
}
