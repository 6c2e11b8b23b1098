// Package backend joins the five systems to their engines for package rlite: to the
// file, or to a server whose client rlite need not import.
package backend

import (
	"log/slog"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// Config is what the options of package rlite add up to, with the defaults filled in.
type Config struct {
	Limits     store.Limits
	InboxLimit int64
	Logger     *slog.Logger
	Streams    rpc.StreamStore // nil if the user chose none
}

// A Server is the connection that a set of [Engines] share.
type Server interface {
	// Location says where the database is. It holds no password.
	Location() string
	// Stop ends every wait and refuses new calls, but lets the engines clean up.
	Stop()
	// Close follows Stop and the engines' own Close.
	Close() error
}

// Engines are the systems of one database.
type Engines struct {
	Server         Server // nil on a file
	PubSub         PubSub
	Queues         Queues
	PriorityQueues PriorityQueues
	Calls          Calls
	Locks          Locks
}

// A Connector makes the engines of a database.
type Connector func(Config) (Engines, error)
