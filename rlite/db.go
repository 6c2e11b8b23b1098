// Package rlite is messaging between processes through one file, with no server.
//
// Any number of processes [Open] the same path and publish and subscribe as they
// would on Redis. No process is special: any of them may be killed at any moment,
// and the others carry on.
package rlite

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/rlitego/rlite-go/internal/backend"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/wire/command"
)

// A DB is an open database. It is safe for concurrent use, and one process may
// open the same file many times.
type DB struct {
	store   *store.Store // nil on a server
	engines backend.Engines
	local   command.Local

	sweptAtOpen atomic.Int64 // until GC reports it
}

// Open opens the database file at path. If there is none it creates one, with
// permissions 0600; an existing empty file keeps its own. The folder must be on a
// local file system and writable, since the journal and the FIFOs go beside it.
func Open(path string, options ...Option) (*DB, error) {
	c, err := configure(options)
	if err != nil {
		return nil, err
	}
	s, err := store.Open(path, c.store)
	if err != nil {
		return nil, err
	}
	db := &DB{store: s, engines: backend.OnFile(s, backend.Config{InboxLimit: c.inboxLimit, Logger: c.store.Logger, Streams: c.streams})}
	found, err := s.Sweep(context.Background())
	if err != nil {
		_ = s.Close()
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	db.sweptAtOpen.Store(int64(found))
	return db, nil
}

// Path returns the file's absolute path, with symbolic links resolved. On Redis it
// returns the server's URL, without user or password.
func (db *DB) Path() string {
	if db.engines.Server != nil {
		return db.engines.Server.Location()
	}
	return db.store.Path()
}

// Close closes the database and its subscribers, and makes every call in progress
// return [ErrClosed]. When no other process has the file open, Close leaves it
// complete and with nothing beside it. Closing again does nothing more.
func (db *DB) Close() error {
	e, beneath := db.engines, io.Closer(db.store)
	if e.Server != nil {
		e.Server.Stop()
		beneath = e.Server
	}
	db.local.Close(db)
	return errors.Join(e.PubSub.Close(), e.Locks.Close(), e.Calls.Close(), beneath.Close())
}
