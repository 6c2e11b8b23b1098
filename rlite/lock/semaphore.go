package lock

import (
	"context"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
)

// MaxSlots is the most slots that a semaphore can have.
const MaxSlots = 1 << 20

func setSlots(ctx context.Context, l *engine.Lock, slots int, creation engine.Creation) error {
	if err := option.Within("the number of slots", slots, 0, MaxSlots); err != nil {
		return l.ID.Wrap(err)
	}
	return l.ID.Wrap(l.Engine.SetSlots(ctx, l.ID.Name, slots, creation))
}

// A Semaphore is a named set of slots, each held by at most one [Lock]. It lasts
// until it is deleted. It is safe for concurrent use.
type Semaphore engine.Handle[engine.Lock]

func (s *Semaphore) state() *engine.Lock { return (*engine.Handle[engine.Lock])(s).Value() }

// Name returns the name.
func (s *Semaphore) Name() string { return s.state().ID.Name }

// Acquire is as [Mutex.Acquire].
func (s *Semaphore) Acquire(ctx context.Context) (*Lock, error) { return acquire(ctx, s.state(), true) }

// TryAcquire is as [Mutex.TryAcquire].
func (s *Semaphore) TryAcquire(ctx context.Context) (*Lock, error) {
	return acquire(ctx, s.state(), false)
}

// Info is as [Mutex.Info].
func (s *Semaphore) Info(ctx context.Context) (Info, error) { return describe(ctx, s.state()) }

// Create makes the semaphore, with 0 to [MaxSlots] slots, or returns [ErrExists].
// Slots that are still held from before a Delete stay taken until released.
func (s *Semaphore) Create(ctx context.Context, slots int) error {
	return setSlots(ctx, s.state(), slots, engine.MustCreate)
}

// Resize changes the number of slots, or returns [ErrNotFound]. Shrinking removes
// the highest slots and evicts nobody: their holders get [ErrLost] from then on, even
// if the semaphore grows again, and each slot stays taken until it is released.
func (s *Semaphore) Resize(ctx context.Context, slots int) error {
	return setSlots(ctx, s.state(), slots, engine.MustExist)
}

// Delete removes all the slots, as shrinking does, and the name with them. Waiters
// get [ErrNotFound], as does deleting again.
func (s *Semaphore) Delete(ctx context.Context) error {
	l := s.state()
	return l.ID.Wrap(l.Engine.Delete(ctx, l.ID.Name))
}

// Drain waits until nobody holds a slot that was removed under them, or ctx ends. It
// works after Delete too.
func (s *Semaphore) Drain(ctx context.Context) error {
	l := s.state()
	return l.ID.Wrap(l.Engine.Drain(ctx, l.ID.Name))
}
