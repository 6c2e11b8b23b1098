package lock

import "context"

// contended is what all three kinds of lock can do.
type contended struct {
	engine anyEngine
	id     lockID
}

// Name returns the name.
func (l *contended) Name() string { return l.id.Name }

// Acquire waits for a slot, behind those who came earlier, until ctx ends. ctx
// bounds only the wait, not the holding. A semaphore that does not exist, or is
// deleted meanwhile, gives [ErrNotFound].
func (l *contended) Acquire(ctx context.Context) (*Lock, error) {
	return acquire(ctx, l.engine, l.id, true)
}

// TryAcquire is Acquire, but returns [ErrNoSlot] rather than wait. It never
// overtakes a waiter.
func (l *contended) TryAcquire(ctx context.Context) (*Lock, error) {
	return acquire(ctx, l.engine, l.id, false)
}

// Info lists the slots, the holders and the waiters. A semaphore gives [ErrNotFound]
// unless it exists or still has holders.
func (l *contended) Info(ctx context.Context) (Info, error) {
	info, err := l.engine.Info(ctx, l.id)
	return info, l.id.Wrap(err)
}

// A Mutex is a named lock that is stored only while it is held. It is safe for
// concurrent use.
type Mutex struct{ contended }

func newMutex(e anyEngine, name string) *Mutex {
	return &Mutex{contended{e, lockID{Kind: KindMutex, Name: name}}}
}
