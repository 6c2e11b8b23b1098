package store

import (
	"bytes"
	"context"
	"errors"
	"os"
	"runtime/debug"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/dberr"
)

// Progress is told how many of the bytes of a long operation are done.
type Progress = boltfile.Progress

// Stats describe the files.
type Stats struct {
	Generation                           uint64
	FileBytes, JournalBytes, JournalUsed int64
}

// Stats returns the present figures.
func (tx *Tx) Stats() Stats {
	x := &tx.s.index
	info, err := os.Stat(tx.s.path)
	dberr.Must(err)
	return Stats{Generation: x.base.Generation, FileBytes: info.Size(), JournalBytes: int64(len(x.log)), JournalUsed: int64(x.at.Offset)}
}

// snapshot opens the database file with a shared flock and without the write
// lock. Others go on committing, and wait only if they need to write to bbolt.
// With complete, the file has everything committed so far.
func (s *Store) snapshot(ctx context.Context, complete bool) (f *boltfile.File, err error) {
	err = s.View(ctx, func(*Tx) (err error) {
		if complete {
			if err := s.checkpoint(ctx, true); err != nil {
				return err
			}
		}
		if f, _, err = s.openCurrent(ctx, false); err == nil {
			s.j.Shared().Reader.Store(uint64(s.Self()))
		}
		return err
	})
	return f, err
}

// release closes a file that snapshot returned.
func (s *Store) release(f *boltfile.File) {
	f.Close()
	s.j.Shared().Reader.CompareAndSwap(uint64(s.Self()), 0)
}

// Check verifies bbolt's pages, every row's checksum, every list and the journal,
// and then runs the checks of the systems above. It joins the faults it finds.
func (s *Store) Check(ctx context.Context, progress Progress) error {
	if err := s.checkFile(ctx, progress); err != nil {
		return err
	}
	var faults []error
	err := s.View(ctx, func(tx *Tx) error {
		s.index.epoch = 0 // read every record again
		if err := s.begin(ctx); err != nil {
			return err
		}
		for _, system := range s.systems {
			if system.Check != nil {
				faults = append(faults, system.Check(tx)...)
			}
		}
		return nil
	})
	return errors.Join(append(faults, err)...)
}

func (s *Store) checkFile(ctx context.Context, progress Progress) (err error) {
	defer s.catch(&err, debug.SetPanicOnFault(true))
	f, err := s.snapshot(ctx, false)
	if err != nil {
		return err
	}
	defer s.release(f)
	return f.Verify(ctx, progress, checkLists)
}

// checkLists verifies that each list's chunks hold just its entries, and that
// there are no chunks without a list.
func checkLists(f *boltfile.File) error {
	chunks := map[Bucket]int{}
	for _, l := range append(readCatalog(f, inboxKind), readCatalog(f, listKind)...) {
		c := f.Cursor(l.name.Bucket)
		at, next := l.head.Off, l.head // how far the chunks reach, and the next entry
		for k, data := c.Seek(chunkKey(l.name, 0)); k != nil && bytes.HasPrefix(k, []byte(l.name.Key)); k, data = c.Next() {
			end := be.Uint64(k[len(k)-8:])
			start := end - uint64(len(data))
			if end <= at || start > at || start < at && at != l.head.Off {
				return Corrupt("the list %.60q in %s has a gap or an overlap at %d", l.name.Key, l.name.Bucket, at)
			}
			for next.Off >= start && next.Off+codec.FrameSize <= end {
				next = next.After(int(be.Uint32(data[next.Off-start:])))
			}
			at = end
			chunks[l.name.Bucket]++
		}
		if at != l.tail.Off || next != l.tail {
			return Corrupt("the list %.60q in %s does not have the entries that it should", l.name.Key, l.name.Bucket)
		}
	}
	return f.CheckChunkCounts(chunks)
}

// ListNames returns the names of the lists in a bucket that have entries. It is for
// checks: it reads the whole catalog.
func (tx *Tx) ListNames(bucket Bucket) (names []ListName) {
	x := &tx.s.index
	for _, l := range append(readCatalog(tx.disk(), listKind), x.bound...) {
		live := tx.List(l.name)
		if l.name.Bucket == bucket && (l == live || !live.bound) && live.Len() > 0 {
			names = append(names, l.name)
		}
	}
	return names
}
