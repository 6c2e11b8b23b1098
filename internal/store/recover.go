package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// recover is the work of a handle that finds itself alone: it makes the database
// file complete, whatever happened to the last processes or to the machine, and
// starts a new journal. It may be cut short and repeated at any step.
func (s *Store) recover() (err error) {
	remains, err := s.j.Salvage()
	if err != nil {
		return err
	}
	disposable := !remains.Found // leave nothing beside a file that is not ours
	defer func() {
		if err != nil && disposable {
			_ = s.j.Remove()
		}
	}()
	found, err := s.adopt()
	torn := errors.Is(err, errTornMeta) && tornByPowerLoss(remains, found)
	if err != nil && !torn {
		return err
	}
	failpoint.Hit("recover.opened")
	m := found
	if len(remains.File) > 0 {
		if m, err = s.replay(remains, m); err != nil {
			return err
		}
		failpoint.Hit("recover.folded")
		s.removeOrphans()
	}
	// A commit mends a torn page, and parts a backup from its other copies.
	if m == found && (torn || m.isBackup()) {
		if m, err = s.commitAlone(func(*boltFile) {}); err != nil {
			return err
		}
	}
	if torn {
		s.opts.Logger.Warn("rlite: an unfinished checkpoint had damaged one of bbolt's meta pages, which is mended", "database", s.path)
	}
	disposable = true
	if err := s.j.Format(s.opts.JournalSize, m.stamp, s.like(), s.opts.SyncAlways); err != nil {
		return err
	}
	s.j.Shared().Inode.Store(inode(s.like()))
	return nil
}

// tornByPowerLoss reports whether a damaged meta page may belong to a commit that
// never ended, so that the state m in the other page is the latest. The journal's
// name is on disk before any commit begins, and its label never runs ahead of them.
func tornByPowerLoss(remains journal.Remains, m meta) bool {
	base, _, err := journal.ReadLabel(remains.Log)
	ahead := err == nil && base.Database == m.stamp.Database && base.Generation > m.stamp.Generation
	return remains.Found && !ahead
}

// adopt creates or verifies the database file, and claims it.
func (s *Store) adopt() (meta, error) {
	ctx := context.Background()
	info, err := os.Stat(s.path)
	if errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		if err = s.create(info); err == nil {
			info, err = os.Stat(s.path)
		}
	}
	if err == nil {
		err = s.claim(info)
	}
	if err != nil {
		return meta{}, err
	}
	// Processes that have lost their journal let go at their next look.
	err = journal.Retry(ctx, s.opts.BusyTimeout, func() error {
		if s.claimed.Contested() {
			return fmt.Errorf("%w: it is in use with another journal, because its journal was deleted or because it has a second name (a hard link, or a mount of the file without its folder)", ErrBusy)
		}
		return nil
	})
	if err != nil {
		return meta{}, err
	}
	f, err := openBolt(ctx, s.path, false, s.opts.BusyTimeout)
	if err != nil {
		return meta{}, err
	}
	defer f.close()
	damage := checkPages(ctx, f, quickLeaves)
	if damage != nil && !errors.Is(damage, errTornMeta) {
		return meta{}, damage
	}
	m, err := f.readMeta()
	if err != nil {
		return m, err
	}
	return m, damage
}

// replay folds in the longest run of valid records, if the journal continues the
// state m, and returns the state after it.
func (s *Store) replay(remains journal.Remains, m meta) (meta, error) {
	base, at, err := journal.ReadLabel(remains.Log)
	switch {
	case errors.Is(err, journal.ErrNoLabel) && remains.Restarting:
		return m, nil
	case errors.Is(err, journal.ErrNoLabel):
		// Only the label and what follows count: a header comes before its label.
		content := remains.Log
		if !remains.Ours() {
			content = remains.File
		}
		if !slices.ContainsFunc(content, func(b byte) bool { return b != 0 }) && remains.Tail <= journal.LabelSize {
			return m, nil
		}
		return m, s.setAside(remains, "it is damaged or not a journal")
	case err != nil:
		return m, err
	case base == m.previous: // folded, but perhaps not yet synced
		return m, syncFile(s.path)
	case base != m.stamp:
		if _, ok := at.Next(remains.Log); !ok {
			return m, nil
		}
		return m, s.setAside(remains, "it does not continue this file")
	}

	var x index
	x.reset(remains.Log, base, at)
	if err := x.replay(remains.Log); err != nil {
		return m, err
	}
	if x.at.Offset < remains.Tail && !remains.Restarting {
		if err := s.setAside(remains, "its last records are damaged or never reached the disk; the earlier ones are applied"); err != nil {
			return m, err
		}
	}
	if !x.durable {
		return m, nil
	}
	return s.commitAlone(func(f *boltFile) { x.fold(f, nil) })
}

// commitAlone takes the database file to its next state, which it returns.
func (s *Store) commitAlone(change func(*boltFile)) (meta, error) {
	if err := journal.SyncDir(s.path); err != nil { // as in checkpoint
		return meta{}, err
	}
	f, m, err := s.openAny(context.Background(), true)
	if err != nil {
		return m, err
	}
	defer f.close()
	m = m.next()
	return m, f.commit(m, func() { change(f) })
}

// setAside keeps a copy of a journal that recovery is about to discard.
func (s *Store) setAside(remains journal.Remains, why string) error {
	name := s.path + journalSuffix + ".unapplied-" + time.Now().UTC().Format("20060102T150405.000000")
	err := build(name, s.like(), func(file *os.File) error {
		_, err := file.Write(remains.File)
		return errors.Join(err, file.Sync())
	})
	if err == nil {
		err = journal.SyncDir(name)
	}
	if err != nil {
		return fmt.Errorf("set the journal aside, since %s: %w", why, err)
	}
	s.opts.Logger.Warn("rlite: journal set aside", "reason", why, "copy", name)
	return nil
}

// syncFile finishes a commit of bbolt that got as far as writing its meta page.
// After a failed sync the kernel takes that page for written, so it is written again.
func syncFile(path string) error {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	metas := make([]byte, 2*pageSize)
	if _, err := file.ReadAt(metas, 0); err != nil {
		return err
	}
	if _, err := file.WriteAt(metas, 0); err != nil {
		return err
	}
	return file.Sync()
}
