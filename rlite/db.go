// Package rlite is messaging between processes through one file, with no server.
//
// Any number of processes [Open] the same path and publish and subscribe as they
// would on Redis. No process is special: any of them may be killed at any moment,
// and the others carry on.
package rlite

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync/atomic"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
	"github.com/rlitego/rlite-go/internal/onfile"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/wire/command"
)

// A DB is an open database. It is safe for concurrent use, and one process may
// open the same file many times.
type DB struct {
	store   *store.Store // nil on a server
	engines engine.Engines
	limits  store.Limits
	local   command.Local

	sweptAtOpen atomic.Int64 // dead participants that Open removed; the first GC reports them
}

// Open opens the database file at path. If there is none it creates one, with
// permissions 0600; an existing empty file keeps its own. The folder must be on a
// local file system and writable, since the journal and the FIFOs go beside it.
func Open(path string, options ...Option) (*DB, error) {
	var c engine.Config
	if err := option.ApplyOpaque(&c, options); err != nil {
		return nil, err
	}
	if c.Connect != nil {
		return connect(c)
	}
	s, err := store.Open(path, c.Store)
	if err != nil {
		return nil, explainURL(path, err)
	}
	warnOfOddPath(path, c.Store.Logger)
	db := &DB{store: s, engines: onfile.Engines(s, c), limits: s.Limits()}
	found, err := s.SweepAtOpen()
	if err != nil {
		_ = s.Close()
		return nil, explainURL(path, fmt.Errorf("open %s: %w", path, err))
	}
	db.sweptAtOpen.Store(int64(found))
	return db, nil
}

// connect opens a database on a server, for package rlite/redis.
func connect(c engine.Config) (*DB, error) {
	if c.Store.SyncAlways {
		return nil, fmt.Errorf("SyncAlways is for a database file; set appendfsync on the server: %w", errors.ErrUnsupported)
	}
	if c.Store.Clock.Manual() {
		return nil, fmt.Errorf("a test's clock is for a database file; a server keeps its own time: %w", errors.ErrUnsupported)
	}
	limits := store.Limits{
		MaxMessage: cmp.Or(c.Store.Limits.MaxMessage, DefaultMaxMessageSize),
		MaxName:    cmp.Or(c.Store.Limits.MaxName, DefaultMaxNameSize),
	}
	if c.Store.ReadOnly {
		return nil, fmt.Errorf("WithReadOnly is for a database file: %w", errors.ErrUnsupported)
	}
	engines, err := c.Connect(engine.ServerConfig{
		Limits:     limits,
		InboxLimit: cmp.Or(c.InboxLimit, DefaultInboxLimit),
		Logger:     cmp.Or(c.Store.Logger, slog.Default()),
		Streams:    c.Streams,
	})
	if err != nil {
		return nil, err
	}
	return &DB{engines: engines, limits: limits}, nil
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
