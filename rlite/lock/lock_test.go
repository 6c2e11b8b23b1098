package lock_test

import (
	"context"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
	"github.com/rlitego/rlite-go/rlite/rlitetest"
)

func TestMain(m *testing.M) {
	testproc.Dispatch()
	goleak.VerifyTestMain(m)
}

func TestConformance(t *testing.T) { conformance.Lock(t, conformance.OnFile) }

func TestUncontendedLockStartsNothing(t *testing.T) {
	// On a real clock, the handle starts a goroutine for scheduled messages a moment after Open.
	db, ctx := dbtest.New(t, rlitetest.WithClock(rlitetest.NewClock(time.Now()))), dbtest.Context(t)
	before := runtime.NumGoroutine()
	held := dbtest.Must(db.Mutex("m").Acquire(ctx))
	dbtest.WantError(t, held.Verify(ctx), nil)
	if now := runtime.NumGoroutine(); now > before {
		t.Errorf("%d goroutines, and %d before", now, before)
	}
}

func TestLostDatabaseLosesItsLocks(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.Must(rlite.Open(filepath.Join(t.TempDir(), "test.db"))), dbtest.Context(t)
	defer db.Close()
	held := dbtest.Must(db.Mutex("m").Acquire(ctx))
	dbtest.OK(os.Remove(db.Path()))
	select {
	case <-held.Context().Done():
	case <-ctx.Done():
	}
	dbtest.WantError(t, context.Cause(held.Context()), lock.ErrLost)
	dbtest.WantError(t, held.Verify(ctx), rlite.ErrLost)
}

func TestReopening(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t), dbtest.Context(t)
	dbtest.OK(db.Semaphore("s").Create(ctx, 1))
	before := dbtest.Must(db.Semaphore("s").Acquire(ctx))
	dbtest.Must(before.Tether(ctx))
	dbtest.OK(db.Close())
	if files := dbtest.Must(os.ReadDir(filepath.Dir(db.Path()))); len(files) != 1 {
		t.Errorf("left behind: %v", files)
	}
	if after := dbtest.Must(dbtest.Open(t, db.Path()).Semaphore("s").TryAcquire(ctx)); after.Token() <= before.Token() {
		t.Errorf("token %d follows %d", after.Token(), before.Token())
	}
}

// To other handles, one that stays inside a transaction behaves like a stopped process.
func TestReleaseBehindABusyDatabaseHappensLater(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t, rlite.WithBusyTimeout(time.Second)), dbtest.Context(t)
	other := dbtest.Open(t, db.Path())
	s := dbtest.Must(store.Open(db.Path(), store.Options{}))
	defer s.Close()
	held := dbtest.Must(db.Mutex("m").Acquire(ctx))
	dbtest.WantError(t, s.View(ctx, func(*store.Tx) error { return held.Release(ctx) }), rlite.ErrBusy)
	_, err := other.Mutex("m").Acquire(ctx)
	dbtest.WantError(t, err, nil)
	dbtest.OK(db.Close())
}

func TestCheckFindsFaults(t *testing.T) {
	t.Parallel()
	const one = "\x00\x00\x00\x00\x00\x00\x00\x01"
	for want, row := range map[string][3]string{
		"malformed row":         {"lock.holders", "m\x01a" + one, "\x00"},
		"not marked as removed": {"lock.holders", "m\x01a" + one, "\x00\x01\x00\x01\x01\x01"},
		"while slot 0 is free":  {"lock.waiters", "m\x01a" + one, "\x01\x01"},
		"a deleted semaphore":   {"lock.waiters", "s\x01a" + one, "\x01\x01"},
	} {
		dbtest.WantFault(t, row[0], row[1], row[2], want)
	}
}

func BenchmarkAcquireRelease(b *testing.B) {
	m, ctx := dbtest.New(b).Mutex("m"), b.Context()
	b.ReportAllocs()
	for b.Loop() {
		dbtest.OK(dbtest.Must(m.Acquire(ctx)).Release(ctx))
	}
}

func BenchmarkVerify(b *testing.B) {
	ctx := b.Context()
	held := dbtest.Must(dbtest.New(b).Mutex("m").Acquire(ctx))
	for b.Loop() {
		dbtest.OK(held.Verify(ctx))
	}
}
