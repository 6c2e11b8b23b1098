package lock

import (
	"context"
	"fmt"
)

// MaxSlots is the most slots that a semaphore can have.
const MaxSlots = 1 << 20

// administered is what both kinds of persistent lock can do.
type administered struct{ contended }

func (a *administered) setSlots(ctx context.Context, slots int, creation Creation) error {
	if slots < 0 || slots > MaxSlots {
		return a.id.wrap(fmt.Errorf("the number of slots is %d, and must be 0 to %d", slots, MaxSlots))
	}
	return a.id.wrap(a.engine.SetSlots(ctx, a.id.Name, slots, creation))
}

// Delete removes all the slots, as shrinking does, and the name with them. Waiters
// get [ErrNotFound], as does deleting again.
func (a *administered) Delete(ctx context.Context) error {
	return a.id.wrap(a.engine.Delete(ctx, a.id.Name))
}

// Drain waits until nobody holds a slot that was removed under them, or ctx ends. It
// works after Delete too.
func (a *administered) Drain(ctx context.Context) error {
	return a.id.wrap(a.engine.Drain(ctx, a.id.Name))
}

// A Semaphore is a named set of slots, each held by at most one [Lock]. It lasts
// until it is deleted. It is safe for concurrent use.
type Semaphore struct{ administered }

// NewSemaphore is how rlite.DB.Semaphore makes its result; programs do not call it.
func NewSemaphore(engine Engine, name string) *Semaphore {
	return &Semaphore{administered{contended{engine, ID{KindSemaphore, name}}}}
}

// Create makes the semaphore, with 0 to [MaxSlots] slots, or returns [ErrExists].
// Slots that are still held from before a Delete stay taken until released.
func (s *Semaphore) Create(ctx context.Context, slots int) error {
	return s.setSlots(ctx, slots, MustCreate)
}

// Resize changes the number of slots, or returns [ErrNotFound]. Shrinking removes
// the highest slots and evicts nobody: their holders get [ErrLost] from then on, even
// if the semaphore grows again, and each slot stays taken until it is released.
func (s *Semaphore) Resize(ctx context.Context, slots int) error {
	return s.setSlots(ctx, slots, MustExist)
}

// A PersistentMutex is the [Semaphore] of the same name, with one slot when enabled
// and none when disabled. Until first enabled or disabled it does not exist.
type PersistentMutex struct{ administered }

// NewPersistentMutex is how rlite.DB.PersistentMutex makes its result; programs do not
// call it.
func NewPersistentMutex(engine Engine, name string) *PersistentMutex {
	return &PersistentMutex{NewSemaphore(engine, name).administered}
}

// Enable lets the mutex be acquired, and creates it if need be.
func (m *PersistentMutex) Enable(ctx context.Context) error { return m.setSlots(ctx, 1, MayCreate) }

// Disable gives the holder [ErrLost] and keeps waiters waiting until the next Enable.
// It creates the mutex if need be.
func (m *PersistentMutex) Disable(ctx context.Context) error { return m.setSlots(ctx, 0, MayCreate) }
