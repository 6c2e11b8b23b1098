package rlite

import (
	"context"

	"github.com/rlitego/rlite-go/internal/backend"
	"github.com/rlitego/rlite-go/rlite/lock"
)

// Mutex returns the mutex with a name. It needs no creating.
func (db *DB) Mutex(name string) *lock.Mutex { return backend.NewMutex(db.engines.Locks, name) }

// Semaphore returns a handle on the semaphore with a name, which need not exist yet.
// Semaphores and mutexes have separate names.
func (db *DB) Semaphore(name string) *lock.Semaphore {
	return backend.NewSemaphore(db.engines.Locks, name)
}

// PersistentMutex returns the semaphore with a name as a mutex that is enabled and
// disabled centrally.
func (db *DB) PersistentMutex(name string) *lock.PersistentMutex {
	return backend.NewPersistentMutex(db.engines.Locks, name)
}

// Locks describes the mutexes that are held and then the semaphores, each by name.
func (db *DB) Locks(ctx context.Context) ([]lock.Info, error) { return db.engines.Locks.List(ctx) }
