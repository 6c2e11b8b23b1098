package store

import "github.com/rlitego/rlite-go/internal/journal"

// A Tether is an [Owner] that lives on in the processes that inherit its file.
type Tether = journal.Tether

// NewTether returns a living owner that is independent of the handle. The caller
// cuts it when it has served.
func (tx *Tx) NewTether() (*Tether, error) { return tx.s.j.NewTether() }
