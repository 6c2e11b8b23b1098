package core

import "time"

// A Call is one run of a system's Lua within the script that commits a batch.
type Call struct {
	Lua  string // the name of a NamedLua
	Keys []string
	Args []any

	// Want, unless empty, is the status with which the call lets the script go on.
	Want string
	// Refused explains any other reply. If it returns nil the batch is tried again, and if it
	// returns a [*Blocked] that happens after a wait.
	Refused func(OpReply) error
	// Done, unless nil, is given the reply once the whole batch has been committed.
	Done func(OpReply)
}

// Blocked is the error of a step that has to wait for room.
type Blocked struct {
	Err     error         // for a caller who does not wait
	Grace   time.Duration // how long even such a caller tries
	Channel string        // on which room is announced
	Poll    time.Duration
}

func (b *Blocked) Error() string { return b.Err.Error() }

// A Plan is the calls of one batch. All the checks run before the writes.
type Plan struct{ Checks, Writes []Call }

// A NamedLua is the files of Lua that a [Call] runs.
type NamedLua struct {
	Name  string
	Parts []string
}
