package store

import (
	"runtime"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/store/journal"
)

const (
	// spinHard is about how long a process on another core takes to answer.
	spinHard = 3 * time.Microsecond
	// spinFor is a little more than it takes to wake another process and get its
	// answer, so that two that have fallen asleep find back to spinning.
	spinFor = 100 * time.Microsecond
	// spinLate means that a yield gave the core to other work for a whole turn. A
	// sleeper would have been woken sooner.
	spinLate  = 5 * spinFor
	maxMisses = 8
)

// spinning counts the goroutines of this process that are in a spin.
var spinning atomic.Int32

// A spinner looks for work for a moment before its user goes to sleep, and does
// so ever more rarely while that does not pay.
type spinner struct{ misses, skip atomic.Int32 }

func (p *spinner) spin(ready func() bool) bool {
	if p.skip.Load() > 0 {
		p.skip.Add(-1)
		return false
	}
	found, took := spinOnce(ready)
	misses := p.misses.Load()
	switch {
	case took > spinLate:
		misses += 3
	case !found:
		misses++
	case misses > 0:
		p.misses.Store(misses - 1)
		fallthrough
	default:
		return true
	}
	misses = min(misses, maxMisses)
	p.misses.Store(misses)
	p.skip.Store(1<<(misses-1) - 1)
	return found
}

// streamEntries found at once show a stream, for which a late spin is no loss: it
// saves the writer a wake-up at every message.
const streamEntries = 8

func (p *spinner) forgive() {
	if p.misses.Load() != 0 {
		p.misses.Store(0)
		p.skip.Store(0)
	}
}

func spinOnce(ready func() bool) (found bool, took time.Duration) {
	defer spinning.Add(-1)
	spinning.Add(1)
	for start, yields := now(), 0; !found && took < spinFor; took = now() - start {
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

// A reader right behind a busy writer takes the cache lines that the writer is
// about to use, at every message. So one that has found a run of less than
// chaseBytes lets the writer get ahead before it looks again. A lone message, as in
// a request and its answer, is never held back.
const (
	chaseBytes = 8 << 10
	chasePause = 10 * time.Microsecond
)

func holdBack() {
	for start := now(); now()-start < chasePause; {
	}
}
