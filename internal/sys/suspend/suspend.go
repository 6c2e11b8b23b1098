// Package suspend lets a program stop itself, as for Ctrl-Z, at a moment when it holds no lock
// that other processes wait for.
//
// Code that takes such a lock brackets it with Enter and Leave. Both do nothing unless the
// program has called [Enable].
package suspend

import (
	"sync"
	"sync/atomic"
)

// A Section is a kind of lock. A goroutine may enter, or wait for a goroutine that enters, only
// the sections after those that it is in.
type Section uint8

// The sections.
const (
	ReadingFile Section = iota // the flock of a read-only handle
	OpeningOrClosing
	Checkpointing
	Writing
	Syncing
	sections
)

var (
	enabled bool
	pending atomic.Bool
	inside  [sections]sync.RWMutex // each is read-locked by the goroutines in that section
)

// Enable makes [Outside] work. Call it before any database is opened.
func Enable() { enabled = true }

// Enabled reports whether [Enable] has been called.
func Enabled() bool { return enabled }

// Enter starts the section. It waits while the program is being stopped.
func (s Section) Enter() {
	if enabled {
		inside[s].RLock()
	}
}

// Leave ends the section.
func (s Section) Leave() {
	if enabled {
		inside[s].RUnlock()
	}
}

// TryEnter is Enter, but reports false rather than wait.
func (s Section) TryEnter() bool { return !enabled || inside[s].TryRLock() }

// Pending reports whether [Outside] is waiting. Work that could go on for ever in one section
// should then leave it.
func Pending() bool { return pending.Load() }

// Outside waits until no goroutine is in any section, and keeps it so while stop runs.
func Outside(stop func()) {
	pending.Store(true)
	for i := range inside {
		inside[i].Lock()
		defer inside[i].Unlock()
	}
	pending.Store(false)
	stop()
}
