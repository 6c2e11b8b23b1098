package rlite

import (
	"context"
	"errors"
	"fmt"

	"github.com/rlitego/rlite-go/internal/store"
)

// A Progress function is called with the number of bytes that a long operation has done.
// It must not use the database. It may be nil.
type Progress func(done, total int64)

// Checkpoint folds the journal into the database file, which then holds all that
// has been committed and can be read with plain bbolt. Checkpoints also happen by
// themselves, in the background.
//
// On Redis, Checkpoint, Check, Backup and Compact return [errors.ErrUnsupported].
func (db *DB) Checkpoint(ctx context.Context) error {
	return db.onFile("checkpoint", func() error { return db.store.Checkpoint(ctx) })
}

// GC removes what dead processes have left, rows and files, and returns the number
// of dead subscribers and other participants that it found. Open, checkpoints and
// ordinary calls do the same as they go, so it is never required; the first GC counts
// what Open found too. On Redis, where keys expire by themselves, it removes only the
// stored bodies of dead calls and the entries that have aged out of logs, and counts nothing.
func (db *DB) GC(ctx context.Context) (removed int, err error) {
	if db.store != nil {
		if removed, err = db.store.Collect(ctx); err != nil {
			return removed, err
		}
		removed += int(db.sweptAtOpen.Swap(0))
	} else if _, err := db.Logs(ctx); err != nil { // describing a log trims it
		return 0, err
	}
	return removed, db.engines.Calls.GC(ctx)
}

// Check verifies bbolt's pages, the checksum of every row, the journal, and that
// the buckets agree with each other. It returns the faults joined, each an
// [ErrCorrupt]. The database may be in use.
func (db *DB) Check(ctx context.Context, progress Progress) error {
	return db.onFile("check", func() error { return db.store.Check(ctx, store.Progress(progress)) })
}

// Backup copies the database, as of one commit, to a new file at path, while
// others go on using it. The file appears whole or not at all, and an existing one
// is never overwritten.
func (db *DB) Backup(ctx context.Context, path string, progress Progress) error {
	return db.onFile("backup", func() error { return db.store.Backup(ctx, path, store.Progress(progress)) })
}

// Compact gives the file's free space back to the disk, which needs room for a copy
// of the data. Others go on using the database meanwhile.
func (db *DB) Compact(ctx context.Context, progress Progress) error {
	return db.onFile("compact", func() error { return db.store.Compact(ctx, store.Progress(progress)) })
}

// onFile runs an operation that only a file can do.
func (db *DB) onFile(operation string, run func() error) error {
	if db.store == nil {
		return fmt.Errorf("%s is for a database file, not for %s: %w", operation, db.Path(), errors.ErrUnsupported)
	}
	return run()
}
