package engine

import (
	"log/slog"

	"github.com/rlitego/rlite-go/internal/store"
)

// Engines are the systems of one database.
type Engines struct {
	Server         Server // nil on a file
	PubSub         PubSub
	Queues         Queues
	PriorityQueues PriorityQueues
	Calls          Calls
	Locks          Locks
	Batches        Batches
	Schedule       Schedule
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

// Config holds the options of package rlite. A zero field means its default.
type Config struct {
	Store      store.Options
	InboxLimit int64
	Streams    StreamStore
	// Connect, if set, makes the engines on a server, and no file is opened.
	Connect func(ServerConfig) (Engines, error)
}

// ServerConfig is the part of [Config] that applies on a server, with the defaults
// filled in.
type ServerConfig struct {
	Limits     store.Limits
	InboxLimit int64
	Logger     *slog.Logger
	Streams    StreamStore // nil if the user chose none
}
