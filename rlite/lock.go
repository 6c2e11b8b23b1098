package rlite

import (
	"context"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/rlite/lock"
)

// Mutex returns the mutex with a name. It needs no creating.
func (db *DB) Mutex(name string) *lock.Mutex { return (*lock.Mutex)(db.lock(engine.KindMutex, name)) }

// Semaphore returns a handle on the semaphore with a name, which need not exist yet.
// Semaphores and mutexes have separate names.
func (db *DB) Semaphore(name string) *lock.Semaphore {
	return (*lock.Semaphore)(db.lock(engine.KindSemaphore, name))
}

// PersistentMutex returns the semaphore with a name as a mutex that is enabled and
// disabled centrally.
func (db *DB) PersistentMutex(name string) *lock.PersistentMutex {
	return (*lock.PersistentMutex)(db.lock(engine.KindSemaphore, name))
}

// TransientSemaphore returns a semaphore of 1 to [lock.MaxTransientSlots] slots that needs no
// creating, and goes with its last user. Its names are separate from those of Semaphore.
func (db *DB) TransientSemaphore(name string, slots int) *lock.TransientSemaphore {
	id := engine.LockID{Kind: engine.KindTransient, Name: name, Slots: slots}
	return (*lock.TransientSemaphore)(engine.NewHandle(engine.Lock{Engine: db.engines.Locks, ID: id}))
}

func (db *DB) lock(kind engine.LockKind, name string) *engine.Handle[engine.Lock] {
	return engine.NewHandle(engine.Lock{Engine: db.engines.Locks, ID: engine.LockID{Kind: kind, Name: name}})
}

// Locks describes the mutexes that are held, the semaphores, and then the transient semaphores
// that are held, each by name.
func (db *DB) Locks(ctx context.Context) ([]lock.Info, error) {
	all, err := db.engines.Locks.List(ctx)
	return engine.ConvertAll(all, func(info engine.LockInfo) lock.Info {
		return lock.Info{
			Kind: lock.Kind(info.Kind), Name: info.Name, Slots: info.Slots, Deleted: info.Deleted,
			Holders: engine.ConvertAll(info.Holders, func(h engine.Holder) lock.Holder { return lock.Holder(h) }),
			Waiters: engine.ConvertAll(info.Waiters, func(w engine.Waiter) lock.Waiter { return lock.Waiter(w) }),
		}
	}), err
}
