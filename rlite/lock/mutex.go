package lock

import (
	"context"

	"github.com/rlitego/rlite-go/internal/engine"
)

// A Mutex is a named lock that is stored only while it is held. It is safe for
// concurrent use.
type Mutex engine.Handle[engine.Lock]

func (m *Mutex) state() *engine.Lock { return (*engine.Handle[engine.Lock])(m).Value() }

// Name returns the name.
func (m *Mutex) Name() string { return m.state().ID.Name }

// Acquire waits for a slot, behind those who came earlier, until ctx ends. ctx
// bounds only the wait, not the holding. A semaphore that does not exist, or is
// deleted meanwhile, gives [ErrNotFound].
func (m *Mutex) Acquire(ctx context.Context) (*Lock, error) { return acquire(ctx, m.state(), true) }

// TryAcquire is Acquire, but returns [ErrNoSlot] rather than wait. It never
// overtakes a waiter.
func (m *Mutex) TryAcquire(ctx context.Context) (*Lock, error) { return acquire(ctx, m.state(), false) }

// Info lists the slots, the holders and the waiters. A semaphore gives [ErrNotFound]
// unless it exists or still has holders.
func (m *Mutex) Info(ctx context.Context) (Info, error) { return describe(ctx, m.state()) }
