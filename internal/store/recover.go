package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// recover runs when a handle opens a database that no other handle has open. It folds
// any leftover journal into the database file, whatever happened to the last processes
// or to the machine, and starts a new journal. It may be interrupted and repeated at
// any step.
func (s *Store) recover() (err error) {
	leftover, err := s.j.ReadLeftover()
	if err != nil {
		return err
	}
	disposable := !leftover.Found // leave nothing beside a file that is not ours
	defer func() {
		if err != nil && disposable {
			_ = s.j.Remove()
		}
	}()
	found, err := s.claimFile()
	torn := errors.Is(err, boltfile.ErrTornMeta) && tornByPowerLoss(leftover, found)
	if err != nil && !torn {
		return err
	}
	failpoint.Hit("recover.opened")
	m := found
	if len(leftover.File) > 0 {
		if m, err = s.replay(leftover, m); err != nil {
			return err
		}
		failpoint.Hit("recover.folded")
		s.hub.RemoveOrphans(nil)
	}
	// A commit rewrites a torn meta page. It also gives a restored backup a stamp that
	// no other copy of that backup has.
	if m == found && (torn || m.IsBackup()) {
		if m, err = s.commitAlone(func(*boltfile.File) {}); err != nil {
			return err
		}
	}
	if torn {
		s.opts.Logger.Warn("rlite: an unfinished checkpoint had damaged one of bbolt's meta pages, which is mended", "database", s.path)
	}
	disposable = true
	if err := s.j.Format(s.opts.JournalSize, m.Stamp, s.fileInfo(), s.opts.SyncAlways); err != nil {
		return err
	}
	s.j.Shared().Inode.Store(boltfile.Inode(s.fileInfo()))
	return nil
}

// tornByPowerLoss reports whether a damaged meta page may belong to a commit that
// never finished, so that the state m in the other page is the latest. That needs a
// journal, because the journal's name is synced before any commit begins. And the
// journal's label must not be ahead of m, because a label names only finished commits.
func tornByPowerLoss(leftover journal.Leftover, m boltfile.Meta) bool {
	base, _, err := journal.ReadLabel(leftover.Log)
	ahead := err == nil && base.Database == m.Stamp.Database && base.Generation > m.Stamp.Generation
	return leftover.Found && !ahead
}

// claimFile creates or verifies the database file, and claims it.
func (s *Store) claimFile() (boltfile.Meta, error) {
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
		return boltfile.Meta{}, err
	}
	// Processes that have lost their journal release their claim at their next
	// maintenance tick.
	err = journal.Retry(ctx, s.opts.BusyTimeout, func() error {
		if s.claimed.Contested() {
			return fmt.Errorf("%w: it is in use with another journal, because its journal was deleted or because it has a second name (a hard link, or a mount of the file without its folder)", ErrBusy)
		}
		return nil
	})
	if err != nil {
		return boltfile.Meta{}, err
	}
	f, err := boltfile.Open(ctx, s.path, false, s.opts.BusyTimeout)
	if err != nil {
		return boltfile.Meta{}, err
	}
	defer f.Close()
	damage := f.CheckPages(ctx, boltfile.QuickLeaves)
	if damage != nil && !errors.Is(damage, boltfile.ErrTornMeta) {
		return boltfile.Meta{}, damage
	}
	m, err := f.ReadMeta()
	if err != nil {
		return m, err
	}
	return m, damage
}

// create makes the database under another name and moves it into place, so that
// it is either whole or absent. The caller is alone.
func (s *Store) create(like fs.FileInfo) error {
	temp := s.sibling("new")
	_ = os.Remove(temp)
	err := boltfile.Build(temp, like, func(*os.File) error { return boltfile.StampFile(temp, boltfile.FirstMeta()) })
	if err != nil {
		return err
	}
	failpoint.Hit("create.built")
	if err := os.Rename(temp, s.path); err != nil {
		_ = os.Remove(temp)
		return err
	}
	failpoint.Hit("create.renamed")
	return journal.SyncDir(s.path)
}

// replay folds in the longest run of valid records, if the journal continues the
// state m, and returns the state after it.
func (s *Store) replay(leftover journal.Leftover, m boltfile.Meta) (boltfile.Meta, error) {
	base, at, err := journal.ReadLabel(leftover.Log)
	switch {
	case errors.Is(err, journal.ErrNoLabel) && leftover.Restarting:
		return m, nil
	case errors.Is(err, journal.ErrNoLabel):
		// Format writes the header before the label, so a journal of ours with nothing
		// after its header is merely unfinished.
		content := leftover.Log
		if !leftover.Ours() {
			content = leftover.File
		}
		if !slices.ContainsFunc(content, func(b byte) bool { return b != 0 }) && leftover.Tail <= journal.LabelSize {
			return m, nil
		}
		return m, s.setAside(leftover, "it is damaged or not a journal")
	case err != nil:
		return m, err
	case base == m.Previous: // folded, but perhaps not yet synced
		return m, boltfile.SyncMetaPages(s.path)
	case base != m.Stamp:
		if _, ok := at.Next(leftover.Log); !ok {
			return m, nil
		}
		return m, s.setAside(leftover, "it does not continue this file")
	}

	var x index
	x.reset(leftover.Log, base, at)
	if err := x.replay(leftover.Log); err != nil {
		return m, err
	}
	if x.at.Offset < leftover.Tail && !leftover.Restarting {
		if err := s.setAside(leftover, "its last records are damaged or never reached the disk; the earlier ones are applied"); err != nil {
			return m, err
		}
	}
	if !x.durable {
		return m, nil
	}
	return s.commitAlone(func(f *boltfile.File) { x.fold(f, nil) })
}

// commitAlone commits change as the database file's next state, and returns that
// state. No other handle is open.
func (s *Store) commitAlone(change func(*boltfile.File)) (boltfile.Meta, error) {
	if err := journal.SyncDir(s.path); err != nil { // for the reasons in openToFold
		return boltfile.Meta{}, err
	}
	f, m, err := s.openAny(context.Background(), true)
	if err != nil {
		return m, err
	}
	defer f.Close()
	m = m.Next()
	return m, f.Commit(m, func() { change(f) })
}

// setAside keeps a copy of a journal that recovery is about to discard.
func (s *Store) setAside(leftover journal.Leftover, why string) error {
	name := s.path + boltfile.JournalSuffix + ".unapplied-" + time.Now().UTC().Format("20060102T150405.000000")
	err := boltfile.Build(name, s.fileInfo(), func(file *os.File) error {
		_, err := file.Write(leftover.File)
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
