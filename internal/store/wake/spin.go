package wake

import (
	"runtime"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/store/journal"
)

const (
	// SleepCost is about the processor time that it takes to sleep on a FIFO and be woken. A spin
	// that finds work sooner has paid for itself.
	SleepCost = 10 * time.Microsecond

	// spinHard is how long a spin polls without yielding: about as long as a process
	// on another core takes to answer.
	spinHard = 3 * time.Microsecond
	// spinLong is a little more than it takes to wake another process and get its answer.
	spinLong = 100 * time.Microsecond
	// A spin longer than spinLate has yielded the core to other work for a whole time
	// slice. Sleeping would have been faster.
	spinLate  = 5 * spinLong
	maxMisses = 10
	// A step of a spin that takes longer than yieldCost has let something else run.
	yieldCost = 2 * time.Microsecond

	maxCredit = 10 * spinLong
	// answerShare is the part of its time, as a divisor, that a handle may spend on spinning for
	// answers, beyond what its spins have saved.
	answerShare = 25
)

// spinning counts the goroutines of this process that are in a spin.
var spinning atomic.Int32

// NoteCommit records that the handle has committed, so that its next wait may be for an answer.
func (h *Hub) NoteCommit() {
	if !h.committed.Load() {
		h.committed.Store(true)
	}
}

// expectsAnswer reports whether the handle has committed since its last wait.
func (h *Hub) expectsAnswer() bool { return h.committed.Load() && h.committed.Swap(false) }

// A spinner polls for work for a moment before its user goes to sleep. A spin takes no more
// processor time than sleeping would, unless earlier ones have saved the time for a long one. While
// spins find nothing, it skips exponentially more of them.
type spinner struct {
	misses, skip atomic.Int32
	late         atomic.Bool   // the last spin took longer than spinLate
	sharesCore   atomic.Uint32 // how many spins in a row found work right after they first yielded
	credit       atomic.Int64  // the time saved
	began, ended atomic.Int64  // the journal.Now of the last spin
}

// spin reports whether ready became true during the spin. answer says that the user has just
// sent something.
func (s *spinner) spin(answer bool, ready func() bool) bool {
	skipped := s.skip.Load() > 0
	if skipped { // but two processes that answer each other must find their way back to spinning
		if s.skip.Add(-1); !answer || s.late.Load() {
			return false
		}
	}
	// A FIFO tends to wake its reader on the writer's core, and the kernel is slow to part two
	// processes that then yield to each other. One that wakes from a nap goes to an idle core.
	if n := s.sharesCore.Load(); answer && n >= 8 && n&(n-1) == 0 {
		journal.Sleep(time.Microsecond)
	}
	start, credit := journal.Now(), time.Duration(s.credit.Load())
	if answer {
		credit += (start - time.Duration(s.ended.Load())) / answerShare
	}
	limit := SleepCost
	if credit >= spinLong && !skipped {
		limit = spinLong
	}
	found, spent, took := s.poll(ready, start, limit)
	if credit = min(credit, maxCredit) - spent; found {
		credit += SleepCost
	}
	s.credit.Store(int64(max(credit, 0)))
	s.began.Store(int64(start))
	s.ended.Store(int64(start + took))
	s.late.Store(took > spinLate)
	switch misses := s.misses.Load(); {
	case took > spinLate:
		s.backOff(misses + 3)
	case found && misses > 0:
		s.misses.Store(misses - 1)
		s.skip.Store(0)
	case !found && !skipped:
		s.backOff(misses + 1)
	}
	return found
}

func (s *spinner) backOff(misses int32) {
	misses = min(misses, maxMisses)
	s.misses.Store(misses)
	s.skip.Store(1<<(misses-1) - 1)
}

// noteBacklog lets the next spin be a long one if so many messages have come since the last that
// a wake-up for each would have taken longer.
func (s *spinner) noteBacklog(messages uint64) {
	if (s.misses.Load() != 0 || s.credit.Load() < int64(spinLong)) &&
		time.Duration(messages)*SleepCost > time.Duration(s.ended.Load()-s.began.Load()) {
		s.misses.Store(0)
		s.skip.Store(0)
		s.credit.Store(int64(2 * spinLong))
	}
}

// poll spins until it has spent limit of its own time. took includes the time that it has yielded
// to others.
func (s *spinner) poll(ready func() bool, start, limit time.Duration) (found bool, spent, took time.Duration) {
	defer spinning.Add(-1)
	spinning.Add(1)
	hard, yields, switched := spinHard, 0, false
	shared := s.sharesCore.Load()
	if shared > 0 {
		hard = 0
	}
	for !found && spent < limit && took < spinLong {
		// Whoever is to bring the work may be waiting for this very processor.
		switch {
		case spinning.Load() > 1 || yields%16 == 15:
			runtime.Gosched()
			yields++
		case took >= hard:
			journal.Yield()
			yields++
		}
		found = ready()
		step := journal.Now() - start - took
		spent, took, switched = spent+min(step, yieldCost), took+step, step > yieldCost
	}
	if found && yields == 1 && switched {
		s.sharesCore.Store(shared + 1)
	} else if shared > 0 {
		s.sharesCore.Store(0)
	}
	return found, spent, took
}

// Yield lets other goroutines and processes run, and returns about how much of its own time that
// has cost the caller. alone says that no other goroutine seemed to be waiting.
func Yield() (spent time.Duration, alone bool) {
	start := journal.Now()
	runtime.Gosched()
	if alone = journal.Now()-start < 2*yieldCost; alone {
		journal.Yield()
	}
	return min(journal.Now()-start, yieldCost), alone
}
