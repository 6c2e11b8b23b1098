package faults

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
)

// In this workload processes contend for a mutex and for a semaphore that keeps being
// resized, deleted and created, and often give up waiting. The notes are
//
//	entered SLOT TOKEN    after an acquisition; the mutex is slot -1
//	leaving SLOT TOKEN    before its release
var _ = register(workload{
	name:           "lock",
	roles:          []func(context.Context, *actor) error{contends, contends, contends, contends, resizes},
	afterKills:     checkLocks,
	afterPowerLoss: func(ctx context.Context, db *rlite.DB, h history, _ bool) error { return checkLocks(ctx, db, h) },
})

const mutexSlot, mostSlots = -1, 3

// impatient returns a context that ends after 1 µs to 65 ms.
func (a *actor) impatient(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, time.Microsecond<<a.rand.IntN(17))
}

func contends(ctx context.Context, a *actor) error {
	for left := a.rand.IntN(1000); left > 0 && a.more(); left-- {
		acquire, firstSlot := a.db.Semaphore("s").Acquire, 0
		if a.rand.IntN(2) == 0 {
			acquire, firstSlot = a.db.Mutex("m").Acquire, mutexSlot
		}
		short, cancel := a.impatient(ctx)
		held, err := acquire(short)
		cancel()
		if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, lock.ErrNotFound) {
			continue
		} else if err != nil {
			return err
		}
		a.note("entered", firstSlot+held.Slot(), int(held.Token()))
		if a.rand.IntN(5) == 0 {
			time.Sleep(time.Millisecond)
		}
		if err := held.Verify(ctx); err != nil && (firstSlot == mutexSlot || !errors.Is(err, lock.ErrLost)) {
			return err
		}
		a.note("leaving", firstSlot+held.Slot(), int(held.Token()))
		if err := held.Release(context.WithoutCancel(ctx)); err != nil {
			return err
		}
	}
	return nil
}

func resizes(ctx context.Context, a *actor) (err error) {
	for s := a.db.Semaphore("s"); err == nil; time.Sleep(time.Millisecond) {
		switch a.rand.IntN(8) {
		case 0:
			err = s.Delete(ctx)
		case 1:
			err = s.Drain(ctx)
		default:
			err = s.Resize(ctx, a.rand.IntN(mostSlots+1))
		}
		if errors.Is(err, lock.ErrNotFound) {
			err = s.Create(ctx, mostSlots)
		}
	}
	return err
}

// checkLocks verifies that each holder was alone in its slot, that tokens only rose and
// go on rising, and that the dead hold nothing.
func checkLocks(ctx context.Context, db *rlite.DB, h history) error {
	latest, greatest := map[int]int{}, 0
	for _, n := range h {
		slot, token := n.n[0], n.n[1]
		if n.what == "entered" && token <= latest[slot] || n.what == "leaving" && token != latest[slot] {
			return fmt.Errorf("in slot %d, %q with the token %d follows the entry of %d", slot, n.what, token, latest[slot])
		}
		latest[slot], greatest = token, max(greatest, token)
	}
	s := db.PersistentMutex("s")
	if err := s.Enable(ctx); err != nil {
		return err
	}
	for _, acquire := range []func(context.Context) (*lock.Lock, error){db.Mutex("m").TryAcquire, s.TryAcquire} {
		held, err := acquire(ctx)
		if err != nil {
			return err
		}
		if int(held.Token()) <= greatest {
			return fmt.Errorf("the token %d comes after %d", held.Token(), greatest)
		}
	}
	return nil
}
