package wake

import (
	"sync"
	"time"

	"github.com/rlitego/rlite-go/fifo"
	"github.com/rlitego/rlite-go/gc"
)

// Creating and deleting an endpoint's two files costs as much as hundreds of messages, and renaming
// them costs a fraction of that. So a handle that keeps replacing some of its many endpoints holds
// on to the files of a closed one for a moment, and renames them for the next.
//
// Such spare files stay locked but have no slot. If the process dies, [Hub.RemoveOrphans] finds them.
type spares struct {
	// renaming makes goroutines take turns. In the kernel they would too, but each would block a thread.
	renaming sync.Mutex

	mu     sync.Mutex // guards the fields below
	files  []spare
	opened time.Time // when an endpoint last needed files
	expiry *time.Timer
}

type spare struct {
	fifo *fifo.Sleeper
	lock *gc.Lock
}

const (
	// sparesAfter is how many open endpoints a handle needs to keep any spares.
	sparesAfter = 100
	maxSpares   = 128
	// spareTime is how long spares are kept after the last endpoint was opened.
	spareTime = 50 * time.Millisecond
)

func (s spare) remove() {
	_ = s.fifo.Close() // a file left behind is swept later
	_ = s.lock.Release()
}

// Replacing reports whether the hub has many endpoints, and has just opened one.
func (h *Hub) Replacing() bool { return h.keepsSpares() && h.spares.wanted() }

// wanted reports whether endpoints are being opened, so that files kept now would be used.
func (s *spares) wanted() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.files) < maxSpares && time.Since(s.opened) < spareTime
}

func (s *spares) put(files spare) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.files = append(s.files, files); s.expiry == nil {
		s.expiry = time.AfterFunc(spareTime, s.expire)
	}
}

// take returns spare files, renamed to the path of a FIFO and its lock file.
func (s *spares) take(path string) (files spare, ok bool) {
	s.mu.Lock()
	if s.opened = time.Now(); len(s.files) > 0 {
		last := len(s.files) - 1
		files, s.files, ok = s.files[last], s.files[:last], true
	}
	s.mu.Unlock()
	if !ok {
		return files, false
	}
	s.renaming.Lock()
	defer s.renaming.Unlock()
	// The FIFO goes first, because a sweep removes one that has no lock file, unless a slot names it.
	if files.fifo.Rename(path) != nil || files.lock.Rename(path+LockSuffix) != nil {
		files.remove()
		return spare{}, false
	}
	return files, ok
}

func (s *spares) expire() {
	s.mu.Lock()
	left := spareTime - time.Since(s.opened)
	if s.expiry = nil; left > 0 {
		s.expiry = time.AfterFunc(left, s.expire)
	}
	s.mu.Unlock()
	if left <= 0 {
		s.removeAll()
	}
}

// removeAll holds the mutex throughout, so that no file is left when any call of it returns.
func (s *spares) removeAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, files := range s.files {
		files.remove()
	}
	s.files = nil
}

// keepFiles hands the files of a closed endpoint, on which nobody sleeps, to its hub.
func (e *Endpoint) keepFiles() {
	e.mu.Lock()
	files := spare{e.fifo.Swap(nil), e.lock}
	e.lock = nil
	e.mu.Unlock()
	e.hub.spares.put(files)
}

// hasFiles reports whether both files have been created.
func (e *Endpoint) hasFiles() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.lock != nil && e.fifo.Load() != nil
}
