package rlite

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"

	"github.com/rlitego/rlite-go/internal/backend"
	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

func init() { engine.Lend(openOn) }

// openOn is how package rlite/redis makes a DB.
func openOn(connect backend.Connector, options ...Option) (*DB, error) {
	c, err := configure(options)
	if err != nil {
		return nil, err
	}
	if c.store.SyncAlways {
		return nil, fmt.Errorf("SyncAlways is for a database file; set appendfsync on the server: %w", errors.ErrUnsupported)
	}
	e, err := connect(backend.Config{
		Limits: store.Limits{
			MaxMessage: cmp.Or(c.store.Limits.MaxMessage, DefaultMaxMessageSize),
			MaxName:    cmp.Or(c.store.Limits.MaxName, DefaultMaxNameSize),
		},
		InboxLimit: cmp.Or(c.inboxLimit, DefaultInboxLimit),
		Logger:     cmp.Or(c.store.Logger, slog.Default()),
		Streams:    c.streams,
	})
	if err != nil {
		return nil, err
	}
	return &DB{engines: e}, nil
}

// onFile runs an operation that only a file can do.
func (db *DB) onFile(operation string, run func() error) error {
	if db.store == nil {
		return fmt.Errorf("%s is for a database file, not for %s: %w", operation, db.Path(), errors.ErrUnsupported)
	}
	return run()
}
