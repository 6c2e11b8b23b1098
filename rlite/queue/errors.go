package queue

import (
	"errors"
	"fmt"
)

var (
	// ErrExists means that Create found a queue of that name, open or closed.
	ErrExists = errors.New("queue already exists")

	// ErrNotFound means that there is no queue of that name.
	ErrNotFound = errors.New("queue does not exist")

	// ErrDeleted means that the queue was deleted under a call, an iterator, a
	// reservation or a pinned handle. It is also an [ErrNotFound].
	ErrDeleted = fmt.Errorf("%w: it was deleted", ErrNotFound)

	// ErrClosed means that the queue takes no more items, and to a consumer that it
	// has none left either. It is not rlite.ErrClosed, which is about the database.
	ErrClosed = errors.New("queue is closed")

	// ErrFull means that TryPut or TryPutBatch found no room.
	ErrFull = errors.New("queue is full")

	// ErrEmpty means that a form of Get that does not wait found no item, and that
	// one may yet come.
	ErrEmpty = errors.New("queue is empty")

	// ErrNotHeld means that a reservation has already been confirmed or released.
	ErrNotHeld = errors.New("items are no longer reserved")
)
