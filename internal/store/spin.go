package store

import (
	"runtime"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/journal"
)

const (
	// spinFor is a little more than it takes to wake another process and get its
	// answer, so that two that have fallen asleep find back to spinning.
	spinFor   = 100 * time.Microsecond
	maxMisses = 7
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
	defer spinning.Add(-1)
	spinning.Add(1)
	for start, i := now(), 1; now()-start < spinFor; i++ {
		// Whoever is to bring the work may be waiting for this very processor.
		if i%16 == 0 || spinning.Load() > 1 {
			runtime.Gosched()
		} else {
			journal.Yield()
		}
		if ready() {
			if p.misses.Load() != 0 {
				p.misses.Store(0)
			}
			return true
		}
	}
	misses := min(p.misses.Load()+1, maxMisses)
	p.misses.Store(misses)
	p.skip.Store(1<<(misses-1) - 1)
	return false
}
