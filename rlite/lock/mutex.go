package lock

import "context"

// contended is what all three kinds of lock can do.
type contended struct {
	engine Engine
	id     ID
}

// Name returns the name.
func (c *contended) Name() string { return c.id.Name }

// Acquire waits for a slot, behind those who came earlier, until ctx ends. ctx
// bounds only the wait, not the holding. A semaphore that does not exist, or is
// deleted meanwhile, gives [ErrNotFound].
func (c *contended) Acquire(ctx context.Context) (*Lock, error) {
	return acquire(ctx, c.engine, c.id, true)
}

// TryAcquire is Acquire, but returns [ErrUnavailable] rather than wait. It never
// overtakes a waiter.
func (c *contended) TryAcquire(ctx context.Context) (*Lock, error) {
	return acquire(ctx, c.engine, c.id, false)
}

// Info lists the slots, the holders and the waiters. A semaphore gives [ErrNotFound]
// unless it exists or still has holders.
func (c *contended) Info(ctx context.Context) (Info, error) {
	info, err := c.engine.Info(ctx, c.id)
	return info, c.id.wrap(err)
}

// A Mutex is a named lock that is stored only while it is held. It is safe for
// concurrent use.
type Mutex struct{ contended }

// NewMutex is how rlite.DB.Mutex makes its result; programs do not call it.
func NewMutex(engine Engine, name string) *Mutex {
	return &Mutex{contended{engine, ID{KindMutex, name}}}
}
