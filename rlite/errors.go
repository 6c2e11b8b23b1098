package rlite

import (
	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// Errors that any call may wrap. Test for them with [errors.Is].
var (
	// ErrClosed means that the database, or a subscriber, member or connection obtained from
	// it, has been closed.
	ErrClosed = store.ErrClosed

	// ErrBusy means that a living process kept a lock for longer than the busy
	// timeout, most likely because it is stopped. The error names the process if that
	// is known. The step that needed the lock changed nothing, and may be tried again.
	// But a PutBatch may have put some items, and a call's request may have been sent,
	// as their results say; and a lock's Release, a member's Close and a Respond go on
	// trying by themselves.
	ErrBusy = store.ErrBusy

	// ErrMessageTooLarge means that a payload is past [WithMaxMessageSize], a
	// batch past 2 GiB, or a [Batch] or headers past their limits.
	ErrMessageTooLarge = store.ErrTooLarge

	// ErrNameTooLong means that a name is past [WithMaxNameSize].
	ErrNameTooLong = store.ErrNameTooLong

	// ErrNotDatabase means that the file is not an rlite database. It was left untouched.
	ErrNotDatabase = store.ErrNotDatabase

	// ErrNewerFormat means that a later release wrote the file, or the keys on Redis.
	// They were left untouched.
	ErrNewerFormat = store.ErrNewerFormat

	// ErrNetworkFS means that the file is on a network file system.
	ErrNetworkFS = store.ErrNetworkFS

	// ErrReadOnly means that the call would change a database opened [WithReadOnly].
	ErrReadOnly = store.ErrReadOnly

	// ErrCorrupt means that the database or its journal is damaged.
	ErrCorrupt = store.ErrCorrupt

	// ErrLost means that the database or its journal was deleted, replaced or cut
	// short while in use. The DB can only be closed. On Redis it means that the
	// server lost its data under a call, and later calls can succeed.
	ErrLost = store.ErrLost
)

// Kinds of error that the systems share. Each system's package has its own, more
// exact error for a kind, and [errors.Is] finds both.
var (
	// ErrWouldWait means that a call which does not wait, such as Poll or one named
	// Try, would have had to.
	ErrWouldWait = engine.ErrWouldWait

	// ErrNotFound means that what a call names does not exist.
	ErrNotFound = engine.ErrNotFound

	// ErrExists means that Create found the name taken.
	ErrExists = engine.ErrExists

	// ErrNotHeld means that a delivery, a reservation or a lock is no longer the caller's.
	ErrNotHeld = engine.ErrNotHeld
)
