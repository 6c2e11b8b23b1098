package store

import (
	"context"
	"errors"
	"os"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/fold"
)

// Progress is told how many of the bytes of a long operation are done.
type Progress = boltfile.Progress

// Stats describe the files.
type Stats struct {
	Format                               int
	Generation                           uint64
	FileBytes, JournalBytes, JournalUsed int64
}

// Stats returns the present figures.
func (tx *Tx) Stats() Stats {
	s := tx.s
	info, err := os.Stat(s.path)
	dberr.Must(err)
	return Stats{
		Format: s.format, Generation: s.j.Shared().Generation.Load(),
		FileBytes: info.Size(), JournalBytes: int64(s.j.SegmentSize()), JournalUsed: s.index.Used(),
	}
}

// Check verifies bbolt's pages, every row's checksum, every list and body, and the journal,
// and then runs the checks of the systems above. It joins the faults that it finds.
func (s *Store) Check(ctx context.Context, progress Progress) error {
	if s.reader != nil {
		return s.reader.useForLong(ctx, func(ctx context.Context, inner *Store) error { return inner.Check(ctx, progress) })
	}
	return s.withSnapshot(ctx, func(snap *snapshot) error {
		if err := fold.Verify(snap.ctx, snap.file, progress); err != nil {
			return err
		}
		checker := newStore(s.opts)
		checker.path = s.path
		if err := checker.becomePrivate(snap); err != nil {
			return err
		}
		var faults []error
		err := checker.locked(snap.ctx, func(tx *Tx) error {
			faults = checkBodies(tx)
			for _, system := range s.registered() {
				if system.Check != nil {
					faults = append(faults, system.Check(tx)...)
				}
			}
			return nil
		})
		return errors.Join(append(faults, err)...)
	})
}
