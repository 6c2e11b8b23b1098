package lock

import (
	"errors"

	"github.com/rlitego/rlite-go/internal/engine"
)

// The errors of locks. Package rlite has those of the database.
var (
	// ErrNoSlot means that TryAcquire found no free slot. It is an rlite.ErrWouldWait.
	ErrNoSlot = engine.NewError(engine.ErrWouldWait, "no slot is free")

	// ErrNotFound means that there is no such semaphore, or that it was deleted
	// during a wait. It is an rlite.ErrNotFound.
	ErrNotFound = engine.NewError(engine.ErrNotFound, "does not exist")

	// ErrExists means that Create found a semaphore of that name. It is an
	// rlite.ErrExists.
	ErrExists = engine.NewError(engine.ErrExists, "already exists")

	// ErrMismatch means that a transient semaphore is in use with another number of slots.
	ErrMismatch = errors.New("it is in use with another number of slots")

	// ErrLost means that the holder must stop its work and release the lock: its slot
	// was removed, its lease on Redis could not be renewed, or its database is closed or
	// lost. The error says which. It is an rlite.ErrNotHeld; rlite.ErrLost is about the
	// database.
	ErrLost = engine.NewError(engine.ErrNotHeld, "lock was lost")

	// ErrReleased means that the lock has been released. It is an rlite.ErrNotHeld.
	ErrReleased = engine.NewError(engine.ErrNotHeld, "lock was released")
)
