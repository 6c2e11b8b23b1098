// Package backend is what passes between package rlite and an engine other than
// the file, so that rlite need not import that engine or its client.
package backend

import (
	"log/slog"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite/lock"
	"github.com/rlitego/rlite-go/rlite/priority"
	"github.com/rlitego/rlite-go/rlite/queue"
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
	Server     Server
	PubSub     pubsub.Engine
	Queues     queue.Engine
	Priorities priority.Engine
	Calls      rpc.Engine
	Locks      lock.Engine
}

// A Connector makes the engines of a database.
type Connector func(Config) (Engines, error)
