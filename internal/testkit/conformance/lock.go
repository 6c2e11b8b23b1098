package conformance

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
)

// Lock tests mutexes and semaphores.
func Lock(t *testing.T, newDB Opener) {
	runWithFixtures(t, newDB, map[string]func(lockTest){
		"MutexExistsOnlyWhileHeld":   lockTest.mutexExistsOnlyWhileHeld,
		"Names":                      lockTest.names,
		"FirstComeFirstServed":       lockTest.firstComeFirstServed,
		"CancelledWaiterLeaves":      lockTest.cancelledWaiterLeaves,
		"Administration":             lockTest.administration,
		"ShrinkAndGrow":              lockTest.shrinkAndGrow,
		"DeleteAndCreate":            lockTest.deleteAndCreate,
		"PersistentMutex":            lockTest.persistentMutex,
		"TransientSemaphore":         lockTest.transientSemaphore,
		"CloseReleases":              lockTest.closeReleases,
		"ExclusionWithCancellations": lockTest.exclusionWithCancellations,
	})
}

type lockTest struct{ fixture }

type acquirer interface {
	Acquire(context.Context) (*lock.Lock, error)
	TryAcquire(context.Context) (*lock.Lock, error)
	Info(context.Context) (lock.Info, error)
}

func (t lockTest) take(l acquirer, slot int) *lock.Lock {
	t.Helper()
	held, err := l.TryAcquire(t.ctx)
	if t.is(err, nil); held.Slot() != slot {
		t.Fatalf("got slot %d, want %d", held.Slot(), slot)
	}
	return held
}

func (t lockTest) refused(l acquirer, want error) {
	t.Helper()
	_, err := l.TryAcquire(t.ctx)
	t.is(err, want)
}

// join returns once a new waiter is in line. The result waits for its outcome.
func (t lockTest) join(ctx context.Context, l acquirer) func() (*lock.Lock, error) {
	waiting := func() int { return len(dbtest.Must(l.Info(t.ctx)).Waiters) }
	before := waiting()
	outcome := sync.OnceValues(func() (*lock.Lock, error) { return l.Acquire(ctx) })
	go func() { _, _ = outcome() }()
	testproc.Eventually(t, "the waiter is in line", func() bool { return waiting() > before })
	return outcome
}

func (t lockTest) ended(held *lock.Lock, want error) {
	t.Helper()
	select {
	case <-held.Context().Done():
	case <-t.ctx.Done():
	}
	t.is(context.Cause(held.Context()), want)
	t.is(held.Verify(t.ctx), want)
}

func (t lockTest) notDrained(s *lock.Semaphore) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.ctx, 20*time.Millisecond)
	defer cancel()
	t.is(s.Drain(ctx), context.DeadlineExceeded)
}

func (t lockTest) mutexExistsOnlyWhileHeld() {
	held := t.take(t.db.Mutex("m"), 0)
	t.refused(t.db.Mutex("m"), lock.ErrNoSlot)
	t.refused(t.other.Mutex("m"), lock.ErrNoSlot)
	t.is(held.Verify(t.ctx), nil)
	t.is(held.Context().Err(), nil)
	if l := dbtest.Must(t.other.Info(t.ctx)).Locks; len(l) != 1 || l[0].Name != "m" || l[0].Holders[0].Token != held.Token() {
		t.Fatalf("while held: %+v", l)
	}
	ended, cancel := context.WithCancel(t.ctx)
	cancel()
	t.is(held.Release(ended), nil)
	t.ended(held, lock.ErrReleased)
	if l := dbtest.Must(t.other.Locks(t.ctx)); len(l) != 0 {
		t.Fatalf("after the release: %+v", l)
	}
	next := t.take(t.other.Mutex("m"), 0)
	t.is(held.Release(t.ctx), nil)
	t.is(next.Verify(t.ctx), nil)
}

func (t lockTest) names() {
	long := strings.Repeat("x", rlite.DefaultMaxNameSize)
	for _, name := range []string{"", "a", "a\x00", "ab", "\xff\r\n", long} {
		t.take(t.db.Mutex(name), 0)
		t.is(t.db.Semaphore(name).Create(t.ctx, 1), nil)
		t.take(t.db.Semaphore(name), 0)
		t.refused(t.other.Mutex(name), lock.ErrNoSlot)
	}
	t.refused(t.db.Mutex(long+"x"), rlite.ErrNameTooLong)
	t.is(t.db.Semaphore(long+"x").Create(t.ctx, 1), rlite.ErrNameTooLong)
}

func (t lockTest) firstComeFirstServed() {
	held := t.take(t.db.Mutex("m"), 0)
	var line []func() (*lock.Lock, error)
	for _, db := range slices.Repeat([]*rlite.DB{t.db, t.other}, 4) {
		line = append(line, t.join(t.ctx, db.Mutex("m")))
	}
	for _, outcome := range line {
		t.is(held.Release(t.ctx), nil)
		t.refused(t.db.Mutex("m"), lock.ErrNoSlot)
		next, err := outcome()
		if t.is(err, nil); next.Token() <= held.Token() {
			t.Fatalf("token %d follows %d", next.Token(), held.Token())
		}
		held = next
	}
}

func (t lockTest) cancelledWaiterLeaves() {
	held := t.take(t.db.Mutex("m"), 0)
	ctx, cancel := context.WithCancel(t.ctx)
	first, second := t.join(ctx, t.other.Mutex("m")), t.join(t.ctx, t.other.Mutex("m"))
	cancel()
	_, err := first()
	t.is(err, context.Canceled)
	t.is(held.Release(t.ctx), nil)
	_, err = second()
	t.is(err, nil)
}

func (t lockTest) administration() {
	s := t.db.Semaphore("s")
	_, err := s.Acquire(t.ctx)
	t.is(err, lock.ErrNotFound)
	_, err = s.Info(t.ctx)
	t.is(err, lock.ErrNotFound)
	t.is(s.Resize(t.ctx, 1), lock.ErrNotFound)
	t.is(s.Delete(t.ctx), lock.ErrNotFound)
	for _, slots := range []int{-1, lock.MaxSlots + 1} {
		if s.Create(t.ctx, slots) == nil {
			t.Fatalf("created with %d slots", slots)
		}
	}
	t.is(s.Create(t.ctx, 0), nil)
	t.is(s.Create(t.ctx, 5), lock.ErrExists)
	first, second := t.join(t.ctx, t.other.Semaphore("s")), t.join(t.ctx, t.other.Semaphore("s"))
	t.is(s.Resize(t.ctx, lock.MaxSlots), nil)
	a, b := dbtest.Must(first()), dbtest.Must(second())
	t.take(s, 2)
	t.is(errors.Join(a.Release(t.ctx), b.Release(t.ctx)), nil)
	t.take(s, 0)
	t.take(s, 1)
	t.take(s, 3)
}

func (t lockTest) shrinkAndGrow() {
	s, admin := t.db.Semaphore("s"), t.other.Semaphore("s")
	t.is(admin.Create(t.ctx, 2), nil)
	low, high := t.take(s, 0), t.take(s, 1)
	t.is(high.Context().Err(), nil)
	t.is(admin.Resize(t.ctx, 1), nil)
	t.ended(high, lock.ErrLost)
	t.is(low.Verify(t.ctx), nil)

	t.is(admin.Resize(t.ctx, 2), nil)
	t.is(high.Verify(t.ctx), lock.ErrLost)
	t.refused(admin, lock.ErrNoSlot)
	if h := dbtest.Must(admin.Info(t.ctx)).Holders; len(h) != 2 || h[0].Removed || !h[1].Removed {
		t.Fatalf("holders: %+v", h)
	}
	t.notDrained(admin)
	drained := make(chan error)
	go func() { drained <- admin.Drain(t.ctx) }()
	next := t.join(t.ctx, admin)
	t.is(high.Release(t.ctx), nil)
	t.is(<-drained, nil)
	t.is(dbtest.Must(next()).Verify(t.ctx), nil)
}

func (t lockTest) deleteAndCreate() {
	s, admin := t.db.Semaphore("s"), t.other.Semaphore("s")
	t.is(admin.Create(t.ctx, 1), nil)
	held := t.take(s, 0)
	waiter := t.join(t.ctx, s)
	t.is(admin.Delete(t.ctx), nil)
	_, err := waiter()
	t.is(err, lock.ErrNotFound)
	t.ended(held, lock.ErrLost)
	if info := dbtest.Must(admin.Info(t.ctx)); !info.Deleted || len(info.Holders) != 1 {
		t.Fatalf("deleted while held: %+v", info)
	}
	t.notDrained(admin)

	t.is(admin.Create(t.ctx, 1), nil)
	t.refused(admin, lock.ErrNoSlot)
	t.is(held.Verify(t.ctx), lock.ErrLost)
	t.is(held.Release(t.ctx), nil)
	t.is(admin.Drain(t.ctx), nil)
	if next := t.take(admin, 0); next.Token() <= held.Token() {
		t.Fatalf("token %d follows %d", next.Token(), held.Token())
	}
}

func (t lockTest) persistentMutex() {
	m, admin := t.db.PersistentMutex("p"), t.other.PersistentMutex("p")
	t.refused(m, lock.ErrNotFound)
	t.is(admin.Disable(t.ctx), nil)
	waiter := t.join(t.ctx, m)
	t.is(admin.Enable(t.ctx), nil)
	held := dbtest.Must(waiter())
	t.is(admin.Enable(t.ctx), nil)
	t.is(held.Verify(t.ctx), nil)
	t.refused(t.other.Semaphore("p"), lock.ErrNoSlot)
	t.is(admin.Disable(t.ctx), nil)
	t.ended(held, lock.ErrLost)
	t.is(held.Release(t.ctx), nil)
	t.refused(m, lock.ErrNoSlot)
}

func (t lockTest) closeReleases() {
	held := t.take(t.db.Mutex("m"), 0)
	t.is(held.Context().Err(), nil)
	own, other := t.join(t.ctx, t.db.Mutex("m")), t.join(t.ctx, t.other.Mutex("m"))
	t.is(t.db.Close(), nil)
	_, err := own()
	t.is(err, rlite.ErrClosed)
	_, err = other()
	t.is(err, nil)
	t.ended(held, lock.ErrLost)
	t.refused(t.db.Mutex("x"), rlite.ErrClosed)
}

func (t lockTest) exclusionWithCancellations() {
	var inside atomic.Int32
	var last atomic.Uint64
	var workers sync.WaitGroup
	for _, db := range slices.Repeat([]*rlite.DB{t.db, t.other}, 3) {
		workers.Go(func() {
			for i, got := 0, 0; got < 50 && t.ctx.Err() == nil; i++ {
				ctx, cancel := context.WithTimeout(t.ctx, time.Microsecond<<(i%20))
				held, err := db.Mutex("m").Acquire(ctx)
				cancel()
				if errors.Is(err, context.DeadlineExceeded) {
					continue
				}
				dbtest.OK(err)
				if got++; inside.Add(1) != 1 || last.Swap(held.Token()) >= held.Token() {
					t.Errorf("token %d is not alone, or not the greatest", held.Token())
				}
				dbtest.OK(held.Verify(t.ctx))
				inside.Add(-1)
				dbtest.OK(held.Release(t.ctx))
			}
		})
	}
	workers.Wait()
	t.is(dbtest.Must(t.db.Mutex("m").Acquire(t.ctx)).Release(t.ctx), nil)
}

func (t lockTest) transientSemaphore() {
	mine, theirs, larger := t.db.TransientSemaphore("s", 2), t.other.TransientSemaphore("s", 2), t.other.TransientSemaphore("s", 70)
	first := t.take(mine, 0)
	second := t.take(theirs, 1)
	t.refused(mine, lock.ErrNoSlot)
	t.refused(larger, lock.ErrMismatch)
	t.refused(t.db.Semaphore("s"), lock.ErrNotFound)
	if all := dbtest.Must(t.db.Locks(t.ctx)); len(all) != 1 || all[0].Kind != lock.KindTransientSemaphore || all[0].Name != "s" || all[0].Slots != 2 {
		t.Errorf("the locks are %+v", all)
	}
	waiter := t.join(t.ctx, theirs)
	t.is(errors.Join(first.Release(t.ctx), second.Release(t.ctx)), nil)
	t.is(dbtest.Must(waiter()).Release(t.ctx), nil)

	// It has gone with its last user, so the next may choose another size.
	for slot := range 70 {
		t.take(larger, slot)
	}
	t.is(t.other.Close(), nil)
	if all := dbtest.Must(t.db.Locks(t.ctx)); len(all) != 0 {
		t.Errorf("left behind: %+v", all)
	}
	t.take(mine, 0)
	if _, err := t.db.TransientSemaphore("none", 0).TryAcquire(t.ctx); err == nil {
		t.Error("a semaphore without slots was acquired")
	}
}
