package lock

import (
	"errors"

	"github.com/rlitego/rlite-go/internal/store"
)

var (
	// ErrUnavailable means that TryAcquire found no free slot.
	ErrUnavailable = errors.New("no slot is free")

	// ErrNotFound means that there is no such semaphore, or that it was deleted
	// during a wait.
	ErrNotFound = errors.New("not found")

	// ErrExists means that Create found a semaphore of that name.
	ErrExists = errors.New("already exists")

	// ErrLost means that the holder must stop its work and release the lock: its slot
	// was removed, its lease on Redis could not be renewed, or its database is closed or
	// lost. The error says which.
	ErrLost = errors.New("lock was lost")

	// ErrReleased means that the lock has been released.
	ErrReleased = errors.New("lock was released")

	// ErrClosed means that the database has been closed.
	ErrClosed = store.ErrClosed
)
