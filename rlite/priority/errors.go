package priority

import (
	"errors"

	"github.com/rlitego/rlite-go/internal/engine"
)

// The errors of priority queues. Package rlite has those of the database.
var (
	// ErrEmpty means that Peek, TryNext or TryReserve found no item waiting. It is an
	// rlite.ErrWouldWait.
	ErrEmpty = engine.NewError(engine.ErrWouldWait, "it is empty")

	// ErrNotFound means that the queue does not have the item. It is an
	// rlite.ErrNotFound.
	ErrNotFound = engine.NewError(engine.ErrNotFound, "no such item")

	// ErrOverflow means that an Update would take a priority past 4,294,967,295.
	// Nothing was changed.
	ErrOverflow = errors.New("priority would overflow")

	// ErrNotHeld means that a reservation has already been confirmed or released,
	// or that its item has been removed. It is an rlite.ErrNotHeld.
	ErrNotHeld = engine.NewError(engine.ErrNotHeld, "the item is no longer reserved")
)
