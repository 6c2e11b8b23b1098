package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"syscall"
	"time"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/store/fold"
	"github.com/rlitego/rlite-go/internal/store/index"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// recover is the work of a handle that finds itself alone. It makes the database file
// complete, whatever happened to the last processes or to the machine, upgrades it if need
// be, and starts a new journal. It may be cut short and repeated at any step.
func (s *Store) recover() (err error) {
	leftover, err := s.j.ReadLeftover()
	if err != nil {
		return err
	}
	j, disposable := s.j, !leftover.Found // leave nothing beside a file that is not ours
	defer func() {
		if err != nil && disposable {
			_ = j.Remove()
		}
	}()
	state, err := s.claimFile()
	torn := errors.Is(err, boltfile.ErrTornMeta) && tornByPowerLoss(leftover, state.meta)
	if err != nil && !torn {
		return err
	}
	failpoint.Hit("recover.opened")
	found, err := readChain(leftover, state.meta)
	if err != nil {
		return err
	}
	if len(leftover.File) > 0 {
		if err := s.keepLeftover(leftover, found.problem); err != nil {
			return err
		}
	}
	if m := state.meta; found.frozen != nil || torn || m.IsBackup() || m.Partial || m.Format < Format || m.Upgrading {
		if state, err = s.complete(found); err != nil {
			return err
		}
	}
	if torn {
		s.opts.Logger.Warn("rlite: an unfinished checkpoint had damaged one of bbolt's meta pages, which is mended", "database", s.path)
	}
	failpoint.Hit("recover.folded")
	disposable = true
	return s.startJournal(state, &leftover)
}

// keepLeftover does what must come before a leftover journal is applied or discarded.
func (s *Store) keepLeftover(leftover journal.Leftover, problem string) error {
	s.hub.RemoveOrphans(func() []journal.Slot { return nil })
	_ = os.Remove(s.sibling(compactSuffix))
	if problem != "" {
		// A power loss often leaves such an end, and a full disk must not keep the rest shut.
		if err := s.setAside(leftover, problem); problem == damagedJournal && dberr.IsDiskFull(err) {
			s.opts.Logger.Warn("rlite: no room to set the journal aside", "reason", problem, "database", s.path)
		} else if err != nil {
			return err
		}
	}
	// A checkpoint may have been killed after its commit, and before that was on disk.
	return cmp.Or(boltfile.SyncMetaPages(s.path), journal.SyncDir(s.path))
}

// complete folds a leftover journal into the database file, and upgrades the file.
func (s *Store) complete(found foundChain) (fileState, error) {
	ctx := context.Background()
	if err := journal.SyncDir(s.path); err != nil { // see tornByPowerLoss
		return fileState{}, err
	}
	f, m, err := s.openAny(ctx, boltfile.Write)
	if err != nil {
		return fileState{}, err
	}
	defer f.Close()
	if m.Partial && found.frozen == nil && !found.ours {
		s.opts.Logger.Warn("rlite: the journal of an unfinished checkpoint is missing; check the database", "database", s.path)
	}
	if m.IsBackup() { // parts it from the other copies of the backup
		m.Stamp.Nonce = rand.Uint64()
	}
	job := fold.Job{File: f, Meta: m, Index: index.New(nil, index.Host{}), Stamp: found.stamp, Journal: found.journal, Always: true}
	job.BeforeCommit = func(partial bool) error {
		if partial {
			return s.j.SyncFile()
		}
		return nil
	}
	if err := (&snapshot{frozen: found.frozen}).load(job.Index); err != nil {
		return fileState{}, err
	}
	// A journal of format 1 is folded in that format, so that a death before the upgrade
	// leaves a file that the older release can open.
	if m.Format == Format || found.frozen != nil {
		if err := job.Run(ctx); err != nil {
			return fileState{}, err
		}
	}
	if m = job.Meta; m.Format < Format || m.Upgrading {
		if m, err = fold.Upgrade(ctx, f, m); err != nil {
			return fileState{}, fmt.Errorf("upgrade it to format %d: %w", Format, err)
		}
	}
	return describeFile(f, m)
}

// startJournal formats the journal. On a full disk it uses the blocks that the leftover has,
// or else some of the database file's reserve.
func (s *Store) startJournal(state fileState, leftover *journal.Leftover) error {
	setup := journal.Setup{
		SegmentSize: s.opts.JournalSize, Database: state.meta.Database, Base: state.meta.Stamp,
		Like: s.fileInfo(), Prewrite: s.opts.SyncAlways,
	}
	if len(leftover.File) > 0 && boltfile.DiskFree(s.path) < 2*int64(setup.SegmentSize)+1<<20 {
		setup.Reuse = leftover
	}
	err := s.j.Format(setup)
	if dberr.IsDiskFull(err) && setup.Reuse != nil {
		setup.Reuse = nil
		err = s.j.Format(setup)
	}
	// Another program may take what is given back, so this gives a little at a time.
	for try := 0; dberr.IsDiskFull(err) && try < 3 && s.giveBackSomeReserve(state.used); try++ {
		err = s.j.Format(setup)
	}
	if err != nil {
		return err
	}
	shared := s.j.Shared()
	state.publish(shared)
	_, end, err := allocateMost(s.path, state.used, state.used+reserveFor(state.used)+2*leastRoom)
	if shared.Allocated.Store(end); dberr.IsDiskFull(err) {
		shared.DiskFull.Store(uint32(syscall.ENOSPC))
	}
	return nil
}

// giveBackSomeReserve frees enough of the reserve for a small journal, and reports whether
// there was that much.
func (s *Store) giveBackSomeReserve(used int64) bool {
	const least, most = 256 << 10, 1 << 20
	info, err := os.Stat(s.path)
	if err != nil {
		return false
	}
	reserve := boltfile.Blocks(info) - used
	return reserve >= least && boltfile.GiveBack(s.path, used+reserve-min(max(reserve/4, least), most)) == nil
}

// claimFile creates or verifies the database file, and claims it.
func (s *Store) claimFile() (fileState, error) {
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
		return fileState{}, err
	}
	if err := awaitUnclaimed(ctx, s.opts.BusyTimeout, s.claimed.Contested); err != nil {
		return fileState{}, err
	}
	f, err := boltfile.Open(ctx, s.path, boltfile.Read, s.opts.BusyTimeout)
	if err != nil {
		return fileState{}, err
	}
	defer f.Close()
	damage := f.CheckPages(ctx, boltfile.QuickLeaves)
	if damage != nil && !errors.Is(damage, boltfile.ErrTornMeta) {
		return fileState{}, damage
	}
	m, err := f.ReadMeta()
	if err != nil {
		return fileState{}, err
	}
	state, err := describeFile(f, m)
	return state, cmp.Or(err, damage)
}

// awaitUnclaimed waits while contested reports that others claim the database file. Processes
// that have lost their journal release their claim at their next maintenance tick.
func awaitUnclaimed(ctx context.Context, timeout time.Duration, contested func() bool) error {
	return journal.Retry(ctx, timeout, func() error {
		if contested() {
			return fmt.Errorf("%w: it is in use with another journal, because its journal was deleted or because it has a second name (a hard link, or a mount of the file without its folder)", ErrBusy)
		}
		return nil
	})
}

// create makes the database under another name and moves it into place, so that
// it is either whole or absent. The caller is alone.
func (s *Store) create(like fs.FileInfo) error {
	temp := s.sibling("new")
	_ = os.Remove(temp)
	err := boltfile.Build(temp, like, func(*os.File) error { return boltfile.StampFile(temp, boltfile.BackupMeta(Format).Next()) })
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
