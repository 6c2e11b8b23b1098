package rlite

import (
	"context"
	"errors"
	"fmt"

	"github.com/rlitego/rlite-go/internal/store"
)

// Restore replaces the database file at path with a copy of backup, which it first verifies as
// [DB.Check] does. The database may be missing or damaged. If any process has it open, Restore
// fails with [ErrBusy].
//
// The replacement is atomic: after a failure or a crash, path is the old database or the new one.
// The file keeps its permissions, and the backup is not changed. options are for opening the backup.
func Restore(ctx context.Context, path, backup string, progress Progress, options ...Option) error {
	db, err := Open(backup, append(options[:len(options):len(options)], WithReadOnly())...)
	if err != nil {
		return err
	}
	if err = db.store.RestoreTo(ctx, path, store.Progress(progress)); err != nil {
		err = explainURL(path, fmt.Errorf("restore %s: %w", path, err))
	}
	return errors.Join(err, db.Close())
}
