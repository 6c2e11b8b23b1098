package wake

import (
	"runtime"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/store/journal"
)

const (
	// spinHard is how long a spin polls without yielding: about as long as a process
	// on another core takes to answer.
	spinHard = 3 * time.Microsecond
	// spinFor is the length of a spin. It is a little more than it takes to wake
	// another process and get its answer, so that two processes that have both fallen
	// asleep return to spinning.
	spinFor = 100 * time.Microsecond
	// A spin longer than spinLate has yielded the core to other work for a whole time
	// slice. Sleeping would have been faster.
	spinLate  = 5 * spinFor
	maxMisses = 8
)

// spinning counts the goroutines of this process that are in a spin.
var spinning atomic.Int32

// A spinner polls for work for a moment before its user goes to sleep. While spins
// find nothing, it skips exponentially more of them.
type spinner struct{ misses, skip atomic.Int32 }

// spin reports whether ready became true during the spin.
func (s *spinner) spin(ready func() bool) bool {
	if s.skip.Load() > 0 {
		s.skip.Add(-1)
		return false
	}
	found, took := spinOnce(ready)
	misses := s.misses.Load()
	switch {
	case took > spinLate:
		misses += 3
	case !found:
		misses++
	case misses > 0:
		s.misses.Store(misses - 1)
		fallthrough
	default:
		return true
	}
	misses = min(misses, maxMisses)
	s.misses.Store(misses)
	s.skip.Store(1<<(misses-1) - 1)
	return found
}

func (s *spinner) reset() {
	if s.misses.Load() != 0 {
		s.misses.Store(0)
		s.skip.Store(0)
	}
}

func spinOnce(ready func() bool) (found bool, took time.Duration) {
	defer spinning.Add(-1)
	spinning.Add(1)
	for start, yields := journal.Now(), 0; !found && took < spinFor; took = journal.Now() - start {
		// Whoever is to bring the work may be waiting for this very processor.
		switch {
		case spinning.Load() > 1 || yields == 16:
			runtime.Gosched()
			yields = 0
		case took > spinHard:
			journal.Yield()
			yields++
		}
		found = ready()
	}
	return found, took
}
