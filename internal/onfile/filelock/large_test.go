package filelock

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/lock"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, path string) *Engine {
	s := must(store.Open(path, store.Options{}))
	t.Cleanup(func() { _ = s.Close() })
	return New(s)
}

func TestSemaphoreWithManyHoldersAndWaiters(t *testing.T) {
	const n = 3000
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "test.db")
	e, id, k := open(t, path), engine.LockID{Kind: engine.KindSemaphore, Name: "s"}, semaphoreKey("s")
	ok(t, e.SetSlots(ctx, "s", n, engine.MustCreate))
	var holds []engine.Hold
	for range n {
		holds = append(holds, must(e.Acquire(ctx, id, false)))
	}
	if _, err := e.Acquire(ctx, id, false); !errors.Is(err, lock.ErrNoSlot) {
		t.Fatalf("with every slot held: %v", err)
	}
	ok(t, errors.Join(holds[2000].Release(ctx), holds[7].Release(ctx), e.store.Check(ctx, nil)))
	for _, want := range []int{7, 2000} {
		if got := must(e.Acquire(ctx, id, false)).Slot(); got != want {
			t.Fatalf("got slot %d, want %d", got, want)
		}
	}
	ok(t, e.store.Update(ctx, func(tx *store.Tx) error {
		for ticket := range uint64(n) {
			k.putWaiter(tx, waiter{ticket: ticket + 1, owner: tx.Self()})
		}
		return nil
	}))
	ok(t, e.SetSlots(ctx, "s", 2*n-10, engine.MustExist))
	if info := must(e.Info(ctx, id)); len(info.Holders) != 2*n-10 || len(info.Waiters) != 10 {
		t.Fatalf("%d hold and %d wait", len(info.Holders), len(info.Waiters))
	}
	ok(t, e.store.View(ctx, func(tx *store.Tx) error {
		if h, found := k.granted(tx, 500); !found || h.slot != n+499 {
			t.Errorf("ticket 500 has %+v", h)
		}
		return nil
	}))
	ok(t, errors.Join(e.store.Check(ctx, nil), e.Delete(ctx, "s"), e.store.Check(ctx, nil)))
	if err := holds[n-1].Verify(ctx); !errors.Is(err, lock.ErrLost) {
		t.Errorf("Verify after Delete = %v", err)
	}
	ok(t, e.store.Update(ctx, releaseAll()))
	if list := must(e.List(ctx)); len(list) != 0 {
		t.Errorf("%d locks are left", len(list))
	}
	ok(t, errors.Join(e.Drain(ctx, "s"), e.store.Check(ctx, nil)))
}
