package journal

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// Writers that each commit a stream of tiny transactions are slowest when they alternate: every
// hand-over moves cache lines, wakes a thread and replays the other's records. So such a writer
// that finds another one busy sleeps for a while, and leaves the other a long turn.
type backoff struct {
	locks uint32 // calls of LockForStream, counted under the write lock

	// seenLocks is locks when LockForStream last had to wait, and seenAt the end of that transaction.
	seenLocks atomic.Uint32
	seenAt    atomic.Int64
	// pace is streaming if the calls between its last two waits came in quick succession, and otherwise
	// one less than it was. So one interruption does not end a stream.
	pace atomic.Int32

	sleepers atomic.Int32 // goroutines in backOff
	mu       sync.Mutex   // held by the one goroutine that sleeps; guards pause
	pause    time.Duration
}

const (
	streaming     = 2
	streamGap     = 10 * time.Microsecond // the most between the calls of a stream, on average
	shortestPause = 50 * time.Microsecond
	// A call backs off for turnTime, and as long again for each other stream that starts a turn
	// meanwhile, up to maxBackoff. Then it competes for the lock as any other does.
	turnTime   = 4 * time.Millisecond
	maxBackoff = 48 * time.Millisecond
)

// LockForStream is Lock for a tiny transaction that may be one of a stream. If it had to wait, the
// caller calls [Journal.ResumeStream] after the transaction. catchUp runs after a long wait, before the lock
// is taken.
func (j *Journal) LockForStream(ctx context.Context, catchUp func()) (waited bool, err error) {
	b := &j.backoff
	if !j.giveWay.Load() && j.tryLock() {
		b.countLock()
		return false, nil
	}
	start := Now()
	if b.pace.Load() > 0 && !j.staysFree() {
		j.backOff(ctx, start)
		j.countLockWait(start, nil)
		catchUp()
	}
	if err := j.Lock(ctx); err != nil {
		return true, err
	}
	locks := b.countLock()
	calls, took := locks-b.seenLocks.Swap(locks), start-time.Duration(b.seenAt.Load())
	if took < time.Duration(calls)*streamGap {
		b.pace.Store(streaming)
	} else {
		b.pace.Store(max(b.pace.Load()-1, 0))
	}
	return true, nil
}

// ResumeStream notes the end of a transaction that has waited in LockForStream. Its time, which includes
// catching up, says nothing about the pace of the calls.
func (j *Journal) ResumeStream() { j.backoff.seenAt.Store(int64(Now())) }

// countLock counts a call of LockForStream, and returns the total. The write lock guards the count,
// but the race detector does not see a lock in shared memory, and would report a race to users.
//
//go:norace
func (b *backoff) countLock() uint32 {
	b.locks++
	return b.locks
}

// staysFree reports whether the write lock is soon free, and nobody commits for a moment then. It
// waits for the end of one longer transaction, but not of a stream.
func (j *Journal) staysFree() bool {
	first := Now()
	for start, commits := first, 0; commits < 3 && start-first < lockSpin; start = Now() {
		tail := j.Tail()
		for Now()-start < lockPause {
		}
		if j.Tail() != tail {
			commits++
		} else if j.header.write.holder.Load() == 0 {
			return true
		}
	}
	return false
}

func (j *Journal) backOff(ctx context.Context, start time.Duration) {
	b := &j.backoff
	b.sleepers.Add(1)
	defer b.sleepers.Add(-1)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.sleepers.Load() > 1 || Owner(j.header.write.holder.Load()) == j.self {
		// The handle's own goroutines take short turns, and none if they are very many.
		if Now()-start < 4*turnTime {
			Sleep(shortestPause)
		}
		return
	}
	defer j.header.turns.Add(1)
	for turns := j.header.turns.Load(); ctx.Err() == nil; {
		left := min(time.Duration(j.header.turns.Load()-turns+1)*turnTime, maxBackoff) - (Now() - start)
		if left <= 0 {
			return
		}
		b.pause = max(b.pause, shortestPause)
		if pause := min(b.pause, left); pause > time.Millisecond {
			time.Sleep(pause) // unlike a system call, this lets the Go runtime go idle
		} else {
			Sleep(pause)
		}
		j.giveWay.Store(false)
		if j.staysFree() {
			b.pause /= 2
			return
		}
		// The more streams wait, the less often each needs to see whether the lock is free.
		b.pause = min(b.pause<<min(1+j.header.turns.Load()-turns, 4), maxBackoff/2)
	}
}
