package lock

import (
	"context"

	"github.com/rlitego/rlite-go/internal/engine"
)

// A PersistentMutex is the [Semaphore] of the same name, with one slot when enabled
// and none when disabled. Until first enabled or disabled it does not exist.
type PersistentMutex engine.Handle[engine.Lock]

func (m *PersistentMutex) state() *engine.Lock { return (*engine.Handle[engine.Lock])(m).Value() }

// Name returns the name.
func (m *PersistentMutex) Name() string { return m.state().ID.Name }

// Acquire is as [Mutex.Acquire].
func (m *PersistentMutex) Acquire(ctx context.Context) (*Lock, error) {
	return acquire(ctx, m.state(), true)
}

// TryAcquire is as [Mutex.TryAcquire].
func (m *PersistentMutex) TryAcquire(ctx context.Context) (*Lock, error) {
	return acquire(ctx, m.state(), false)
}

// Info is as [Mutex.Info].
func (m *PersistentMutex) Info(ctx context.Context) (Info, error) { return describe(ctx, m.state()) }

// Delete is as [Semaphore.Delete].
func (m *PersistentMutex) Delete(ctx context.Context) error { return (*Semaphore)(m).Delete(ctx) }

// Drain is as [Semaphore.Drain].
func (m *PersistentMutex) Drain(ctx context.Context) error { return (*Semaphore)(m).Drain(ctx) }

// Enable lets the mutex be acquired, and creates it if need be.
func (m *PersistentMutex) Enable(ctx context.Context) error {
	return setSlots(ctx, m.state(), 1, engine.MayCreate)
}

// Disable gives the holder [ErrLost] and keeps waiters waiting until the next Enable.
// It creates the mutex if need be.
func (m *PersistentMutex) Disable(ctx context.Context) error {
	return setSlots(ctx, m.state(), 0, engine.MayCreate)
}
