package lock

import (
	"context"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
)

// MaxSlots is the most slots that a semaphore can have.
const MaxSlots = 1 << 20

// administered is what both kinds of persistent lock can do.
type administered struct{ contended }

func (l *administered) setSlots(ctx context.Context, slots int, creation engine.Creation) error {
	if err := option.Within("the number of slots", slots, 0, MaxSlots); err != nil {
		return l.id.Wrap(err)
	}
	return l.id.Wrap(l.engine.SetSlots(ctx, l.id.Name, slots, creation))
}

// Delete removes all the slots, as shrinking does, and the name with them. Waiters
// get [ErrNotFound], as does deleting again.
func (l *administered) Delete(ctx context.Context) error {
	return l.id.Wrap(l.engine.Delete(ctx, l.id.Name))
}

// Drain waits until nobody holds a slot that was removed under them, or ctx ends. It
// works after Delete too.
func (l *administered) Drain(ctx context.Context) error {
	return l.id.Wrap(l.engine.Drain(ctx, l.id.Name))
}

// A Semaphore is a named set of slots, each held by at most one [Lock]. It lasts
// until it is deleted. It is safe for concurrent use.
type Semaphore struct{ administered }

func newSemaphore(e anyEngine, name string) *Semaphore {
	return &Semaphore{administered{contended{e, lockID{Kind: KindSemaphore, Name: name}}}}
}

// Create makes the semaphore, with 0 to [MaxSlots] slots, or returns [ErrExists].
// Slots that are still held from before a Delete stay taken until released.
func (s *Semaphore) Create(ctx context.Context, slots int) error {
	return s.setSlots(ctx, slots, engine.MustCreate)
}

// Resize changes the number of slots, or returns [ErrNotFound]. Shrinking removes
// the highest slots and evicts nobody: their holders get [ErrLost] from then on, even
// if the semaphore grows again, and each slot stays taken until it is released.
func (s *Semaphore) Resize(ctx context.Context, slots int) error {
	return s.setSlots(ctx, slots, engine.MustExist)
}

// A PersistentMutex is the [Semaphore] of the same name, with one slot when enabled
// and none when disabled. Until first enabled or disabled it does not exist.
type PersistentMutex struct{ administered }

func newPersistentMutex(e anyEngine, name string) *PersistentMutex {
	return &PersistentMutex{newSemaphore(e, name).administered}
}

// Enable lets the mutex be acquired, and creates it if need be.
func (m *PersistentMutex) Enable(ctx context.Context) error {
	return m.setSlots(ctx, 1, engine.MayCreate)
}

// Disable gives the holder [ErrLost] and keeps waiters waiting until the next Enable.
// It creates the mutex if need be.
func (m *PersistentMutex) Disable(ctx context.Context) error {
	return m.setSlots(ctx, 0, engine.MayCreate)
}
