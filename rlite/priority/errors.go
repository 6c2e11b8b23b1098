package priority

import "errors"

var (
	// ErrEmpty means that Peek, TryNext or TryReserve found no item waiting.
	ErrEmpty = errors.New("priority queue is empty")

	// ErrNotFound means that the queue does not have the item.
	ErrNotFound = errors.New("no such item")

	// ErrOverflow means that an Update would take a priority past 4,294,967,295.
	// Nothing was changed.
	ErrOverflow = errors.New("priority would overflow")

	// ErrNotHeld means that a reservation has already been confirmed or released,
	// or that its item has been removed.
	ErrNotHeld = errors.New("item is no longer reserved")
)
