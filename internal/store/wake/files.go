package wake

import (
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/rlitego/rlite-go/fifo"
	"github.com/rlitego/rlite-go/gc"
	"github.com/rlitego/rlite-go/internal/store/journal"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
)

// LockSuffix follows the name of a FIFO in the name of its lock file.
const LockSuffix = ".lock"

// MaxBaseName is the length of the longest database name that leaves room for
// ".NAME.<id>.lock" in a file name of 255 bytes.
const MaxBaseName = 255 - len("..") - 2*idSize - len(LockSuffix)

// Repair creates whichever of the endpoint's FIFO and lock file is missing.
func (e *Endpoint) Repair() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed.Load() {
		return nil
	}
	path, like := e.hub.host.Prefix+e.addr.ID.String(), e.hub.host.FileInfo()
	if e.lock == nil {
		if files, ok := e.hub.spares.take(path); ok {
			e.lock = files.lock
			e.fifo.Store(files.fifo)
			return nil
		}
	}
	if old := e.lock; old == nil || !old.Reachable() {
		lock, err := createDisplacing(path+LockSuffix, like, gc.Hold)
		if err != nil {
			return err
		}
		if e.lock = lock; old != nil {
			_ = old.Release()
		}
	}
	failpoint.Hit("subscribe.locked")
	if old := e.fifo.Load(); old == nil || !old.Reachable() {
		sleeper, err := createDisplacing(path, like, fifo.Create)
		if err != nil {
			return err
		}
		if e.fifo.Store(sleeper); old != nil {
			e.slot.CountRepair()
			_ = old.Close() // wakes its sleeper, which then sleeps on the new FIFO
		}
	}
	failpoint.Hit("subscribe.fifo")
	return nil
}

// createDisplacing calls create. If a file is in the way, it renames that to path+"~"
// and tries again.
func createDisplacing[T any](path string, like fs.FileInfo, create func(string, fs.FileInfo) (T, error)) (T, error) {
	made, err := create(path, like)
	if errors.Is(err, fs.ErrExist) && os.Rename(path, path+"~") == nil {
		return create(path, like)
	}
	return made, err
}

func (e *Endpoint) closeFiles() (err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if sleeper := e.fifo.Load(); sleeper != nil {
		err = sleeper.Close()
	}
	failpoint.Hit("close.fifo")
	if e.lock != nil {
		err = errors.Join(err, e.lock.Release())
	}
	return err
}

// RemoveFilesIfDead reports whether nobody holds the lock file of the endpoint id,
// and if so removes that file and the FIFO.
func (h *Hub) RemoveFilesIfDead(id ID) bool { return h.removeFilesIfDead(id.String()) }

func (h *Hub) removeFilesIfDead(id string) (dead bool) {
	// A file that cannot be removed, in a sticky folder say, does no harm.
	dead, _ = gc.Sweep(h.host.Prefix+id+LockSuffix, h.host.Prefix+id)
	return dead
}

// RemoveOrphans searches the database's folder for the files of dead endpoints that no
// slot refers to, and removes them. It calls slots after listing the folder. An endpoint
// takes its slot before it creates its files, so this needs no lock.
func (h *Hub) RemoveOrphans(slots func() []journal.Slot) {
	files, _ := os.ReadDir(filepath.Dir(h.host.Prefix))
	inUse, all := map[string]bool{}, slots()
	for i := range all {
		if addr, used := AddressAt(all, uint32(i)); used {
			inUse[addr.ID.String()] = true
		}
	}
	prefix := filepath.Base(h.host.Prefix)
	for _, file := range files {
		id, ours := strings.CutPrefix(strings.TrimSuffix(file.Name(), LockSuffix), prefix)
		if raw, err := hex.DecodeString(id); ours && err == nil && len(raw) == idSize && !inUse[id] {
			h.removeFilesIfDead(id)
		}
	}
}
