package queue

import (
	"errors"

	"github.com/rlitego/rlite-go/internal/engine"
)

// The errors of queues. Package rlite has those of the database.
var (
	// ErrExists means that Create found a queue of that name, open or closed. It is
	// an rlite.ErrExists.
	ErrExists = engine.NewError(engine.ErrExists, "already exists")

	// ErrNotFound means that there is no queue of that name. It is an rlite.ErrNotFound.
	ErrNotFound = engine.NewError(engine.ErrNotFound, "does not exist")

	// ErrDeleted means that the queue was deleted under a call, an iterator, a
	// reservation or a pinned handle. It is also an [ErrNotFound].
	ErrDeleted = engine.NewError(ErrNotFound, "does not exist: it was deleted")

	// ErrClosed means that the queue takes no more items, and to a consumer that it
	// has none left either. It is not rlite.ErrClosed, which is about the database.
	ErrClosed = errors.New("it is closed")

	// ErrFull means that TryPut or TryPutBatch found no room. It is an
	// rlite.ErrWouldWait.
	ErrFull = engine.NewError(engine.ErrWouldWait, "it is full")

	// ErrEmpty means that a Try call found no item, and that one may yet come. It is
	// an rlite.ErrWouldWait.
	ErrEmpty = engine.NewError(engine.ErrWouldWait, "it is empty")

	// ErrNotHeld means that a reservation has already been confirmed or released. It
	// is an rlite.ErrNotHeld.
	ErrNotHeld = engine.NewError(engine.ErrNotHeld, "the items are no longer reserved")
)
