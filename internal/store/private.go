package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"time"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/journal"
)

// errChanged means that a process opened or closed the database while its files were being read.
var errChanged = fmt.Errorf("%w: it keeps being opened and closed", ErrBusy)

// openPrivate makes s a private handle on the database as it is now, without writing to any
// file. It returns with the file's shared flock, which keeps checkpoints from starting. inUse
// says whether the caller has found other handles. problem is as in [foundChain].
func (s *Store) openPrivate(ctx context.Context, inUse bool) (files fingerprint, problem string, err error) {
	snap := new(snapshot)
	defer func() {
		if err == nil {
			return
		}
		snap.file.Close()
		for _, j := range []*journal.Journal{snap.journal, s.observed} {
			if j != nil {
				j.Close()
			}
		}
	}()
	defer s.catch(&err, debug.SetPanicOnFault(true))
	if err := boltfile.InspectForReading(s.path); err != nil {
		return files, "", err
	}
	if snap.file, err = boltfile.Open(ctx, s.path, boltfile.Read, s.opts.BusyTimeout); err != nil {
		return files, "", err
	}
	var m boltfile.Meta
	if inUse {
		m, err = s.readLive(ctx, snap)
	} else {
		files = fingerprintOf(s.path)
		if m, problem, err = s.readIdle(ctx, snap); !files.stillMatches(s.path) {
			err = errChanged
		}
	}
	if now, statErr := os.Stat(s.path); errors.Is(err, boltfile.ErrOutgrown) || statErr == nil && !os.SameFile(now, snap.file.Info()) {
		err = errChanged
	}
	if err != nil {
		return files, "", err
	}
	s.format, s.openedAlone = m.Format, true
	snap.journal.Shared().Generation.Store(m.Generation)
	return files, problem, s.becomePrivate(snap)
}

// readIdle fills in the snapshot of a database that nobody has open, as recovery would find it.
func (s *Store) readIdle(ctx context.Context, snap *snapshot) (m boltfile.Meta, problem string, err error) {
	var leftover journal.Leftover
	j, err := journal.Observe(s.path + boltfile.JournalSuffix)
	if err == nil {
		leftover, err = j.ReadLeftover()
		j.Close()
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return m, "", err
	}
	if err := awaitUnclaimed(ctx, s.opts.BusyTimeout, func() bool { return journal.Claimed(s.path) && !journalInUse(s.path) }); err != nil {
		return m, "", err
	}
	if err := snap.file.Refresh(); err != nil { // a checkpoint may have ended since it was opened
		return m, "", err
	}
	damage := snap.file.CheckPages(ctx, boltfile.QuickLeaves)
	if damage != nil && !errors.Is(damage, boltfile.ErrTornMeta) {
		return m, "", damage
	}
	if m, err = snap.file.ReadMeta(); err != nil {
		return m, "", err
	}
	if damage != nil && !tornByPowerLoss(leftover, m) {
		return m, "", damage
	}
	found, err := readChain(leftover, m)
	if err != nil {
		return m, "", err
	}
	snap.frozen = found.frozen
	snap.journal, err = journal.NewPrivate(nil, s.opts.JournalSize)
	return m, found.problem, err
}

// readLive fills in the snapshot of a database that is in use, for a process that may not write
// to the journal, and so cannot take the write lock.
func (s *Store) readLive(ctx context.Context, snap *snapshot) (m boltfile.Meta, err error) {
	if err := snap.file.AwaitWriters(ctx); err != nil {
		return m, err
	}
	if s.observed, err = journal.Observe(s.path + boltfile.JournalSuffix); errors.Is(err, fs.ErrNotExist) {
		return m, errChanged
	} else if err != nil {
		return m, err
	}
	if s.observed.Alone() { // whoever has it is opening or closing
		return m, errChanged
	}
	if err := s.observed.Attach(); err != nil {
		return m, err
	}
	if snap.journal, err = journal.NewPrivate(s.observed, s.observed.SegmentSize()); err != nil {
		return m, err
	}
	chain, stable := chainAfter(s.observed, snap.journal.CopySlots)
	if !stable {
		return m, errChanged
	}
	if intact, err := snap.freeze(chain); err != nil {
		return m, err
	} else if !intact || s.observed.Alone() {
		return m, errChanged
	}
	snap.journal.Counters().Count = s.observed.Counters().Count
	if m, err = snap.file.ReadMeta(); err == nil && m.Database != s.observed.Database() {
		err = s.lossError(replacedDatabase)
	}
	return m, err
}

// chainAfter calls copySlots and then reads the chain, so that no cursor is past its tail. The slots stand
// for the segments that have left the chain, so it also reports whether none has come or gone meanwhile.
func chainAfter(j *journal.Journal, copySlots func()) (chain []journal.Segment, stable bool) {
	first := j.Tail()
	before := j.Chain(first)
	copySlots()
	last := j.Tail()
	chain = j.Chain(last)
	return chain, first.Seq() == last.Seq() && len(before) == len(chain)
}

func journalInUse(path string) bool {
	j, err := journal.Observe(path + boltfile.JournalSuffix)
	if err != nil {
		return false
	}
	defer j.Close()
	return j.InUse()
}

// A fingerprint tells whether a database that nobody had open has been written to since. The
// zero value matches nothing.
type fingerprint struct {
	taken         bool
	file, journal fileMark
}

// A fileMark holds what every use of a file changes: its start has bbolt's meta pages, or the
// journal's header. It is zero for a missing file.
type fileMark struct {
	inode    uint64
	size     int64
	modified time.Duration
	start    [8 << 10]byte
}

func fingerprintOf(path string) fingerprint {
	return fingerprint{!journalInUse(path), markOf(path), markOf(path + boltfile.JournalSuffix)}
}

func (f *fingerprint) stillMatches(path string) bool { return f.taken && *f == fingerprintOf(path) }

func markOf(path string) (m fileMark) {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return m
	}
	m.inode, m.size, m.modified = boltfile.Inode(info), info.Size(), time.Duration(info.ModTime().UnixNano())
	if file, err := os.Open(path); err == nil {
		_, _ = file.ReadAt(m.start[:], 0) // it may be shorter
		_ = file.Close()
	}
	return m
}
