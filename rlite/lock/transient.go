package lock

import (
	"context"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
)

// MaxTransientSlots is the most slots that a [TransientSemaphore] can have.
const MaxTransientSlots = 1 << 10

// A TransientSemaphore is to a [Semaphore] what a [Mutex] is to a [PersistentMutex]: it needs no
// creating, and is stored only while it is held. It is safe for concurrent use.
//
// Its users must agree on the number of slots. There is no Resize, because the number is not kept
// after the last user has left. Use a Semaphore where an administrator sets the number.
type TransientSemaphore engine.Handle[engine.Lock]

func (s *TransientSemaphore) state() *engine.Lock { return (*engine.Handle[engine.Lock])(s).Value() }

// Name returns the name.
func (s *TransientSemaphore) Name() string { return s.state().ID.Name }

// Acquire is as [Mutex.Acquire]. It returns [ErrMismatch] while the semaphore is in use with
// another number of slots.
func (s *TransientSemaphore) Acquire(ctx context.Context) (*Lock, error) { return s.acquire(ctx, true) }

// TryAcquire is Acquire, but returns [ErrNoSlot] rather than wait.
func (s *TransientSemaphore) TryAcquire(ctx context.Context) (*Lock, error) {
	return s.acquire(ctx, false)
}

func (s *TransientSemaphore) acquire(ctx context.Context, wait bool) (*Lock, error) {
	l := s.state()
	if err := option.Within("the number of slots", l.ID.Slots, 1, MaxTransientSlots); err != nil {
		return nil, l.ID.Wrap(err)
	}
	return acquire(ctx, l, wait)
}

// Info lists the holders and the waiters, and the number of slots that they use.
func (s *TransientSemaphore) Info(ctx context.Context) (Info, error) {
	info, err := describe(ctx, s.state())
	if err == nil && len(info.Holders)+len(info.Waiters) == 0 {
		info.Slots, info.Deleted = s.state().ID.Slots, false
	}
	return info, err
}
