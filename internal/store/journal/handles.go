package journal

import (
	"slices"
	"sync/atomic"
)

// A handleTable lists the open handles, and those that have ended without removing all
// of their data. It lets a sweep be skipped while nobody has died.
type handleTable struct {
	used     atomic.Uint32 // how many entries have ever been taken
	overflow atomic.Uint32 // 1 once a handle has found no free entry
	entries  [1024]atomic.Uint64
}

// An entry of a handleTable is an Owner and these flags.
const (
	closedFlag     = 1 << 63
	supervisedFlag = 1 << 62
	handleFlags    = closedFlag | supervisedFlag
)

func (t *handleTable) inUse() []atomic.Uint64 {
	return t.entries[:min(int(t.used.Load()), len(t.entries))]
}

// register adds this handle to the table. The caller holds the gate.
func (j *Journal) register() {
	t := &j.header.handles
	for i := range t.entries {
		if t.entries[i].Load() == 0 {
			t.used.Store(max(t.used.Load(), uint32(i+1)))
			t.entries[i].Store(uint64(j.self))
			j.registration = &t.entries[i]
			return
		}
	}
	t.overflow.Store(1)
}

// Supervise asks other handles to watch for this one's death, and to sweep soon after it.
func (j *Journal) Supervise() { j.flag(supervisedFlag) }

// MarkClosed records that this handle is closing in good order, with data still to sweep.
func (j *Journal) MarkClosed() { j.flag(handleFlags) }

func (j *Journal) flag(flags uint64) {
	for entry := j.registration; entry != nil; {
		old := entry.Load()
		if Owner(old&^handleFlags) != j.self || old&flags == flags || entry.CompareAndSwap(old, old|flags) {
			return
		}
	}
}

// Unregister records that this handle leaves nothing to sweep. A supervised handle may
// have, so it is marked as closed instead.
func (j *Journal) Unregister() {
	if entry := j.registration; entry != nil && !entry.CompareAndSwap(uint64(j.self), 0) {
		j.MarkClosed()
	}
}

// WasClosed reports whether o called [Journal.MarkClosed], and has not been forgotten.
func (j *Journal) WasClosed(o Owner) bool {
	if j.parent != nil {
		return j.parent.WasClosed(o)
	}
	entries := j.header.handles.inUse()
	for i := range entries {
		if entry := entries[i].Load(); Owner(entry&^handleFlags) == o {
			return entry&closedFlag != 0
		}
	}
	return false
}

// Dead returns the handles that have ended and not been forgotten, or only the
// supervised ones. complete is false if the table has missed some handles.
func (j *Journal) Dead(onlySupervised bool) (dead []Owner, complete bool) {
	entries := j.header.handles.inUse()
	for i := range entries {
		entry := entries[i].Load()
		if o := Owner(entry &^ handleFlags); o != 0 && (!onlySupervised || entry&supervisedFlag != 0) && !j.Alive(o) {
			dead = append(dead, o)
		}
	}
	return dead, j.header.handles.overflow.Load() == 0
}

// Forget removes dead handles from the table, once their data has been swept.
func (j *Journal) Forget(dead []Owner) {
	entries := j.header.handles.inUse()
	for i := range entries {
		if entry := entries[i].Load(); slices.Contains(dead, Owner(entry&^handleFlags)) {
			entries[i].CompareAndSwap(entry, 0)
		}
	}
}
