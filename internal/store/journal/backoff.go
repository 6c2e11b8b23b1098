package journal

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// Writers that each commit a stream of tiny transactions are slowest when they alternate: every
// hand-over moves cache lines, wakes a thread and replays the other's records. So such a writer
// that finds the lock in use sleeps for a while, and leaves the other a long run.
type backoff struct {
	locks uint32 // calls of LockForStream, counted under the write lock

	// seenLocks is locks, and seenAt the time, when LockForStream last had to wait.
	seenLocks atomic.Uint32
	seenAt    atomic.Int64
	streaming atomic.Bool // the calls between its last two waits came in quick succession

	sleepers atomic.Int32 // goroutines in backOff
	mu       sync.Mutex   // held by the one goroutine that sleeps; guards the fields below
	pause    time.Duration
	patience time.Duration // how long a call backs off before it competes for the lock as any other does
}

const (
	streamGap     = 10 * time.Microsecond // the most between the calls of a stream, on average
	shortestPause = 50 * time.Microsecond
	// The more writers take turns, the shorter their runs. So patience grows while this handle's
	// runs are shorter than goodRun, and shrinks while they are much longer.
	leastPatience = 4 * time.Millisecond
	mostPatience  = 32 * time.Millisecond
	goodRun       = time.Millisecond
)

// LockForStream is Lock for a tiny transaction that may be one of a stream.
func (j *Journal) LockForStream(ctx context.Context) error {
	if !j.giveWay.Load() && j.tryLock() {
		j.backoff.countLock()
		return nil
	}
	b, start := &j.backoff, Now()
	if b.streaming.Load() && !j.staysFree() {
		j.backOff(ctx, start)
		j.countLockWait(start, nil)
	}
	if err := j.Lock(ctx); err != nil {
		return err
	}
	locks := b.countLock()
	calls, took := locks-b.seenLocks.Swap(locks), start-time.Duration(b.seenAt.Swap(int64(Now())))
	b.streaming.Store(took < time.Duration(calls)*streamGap)
	return nil
}

// countLock counts a call of LockForStream, and returns the total. The write lock guards the count,
// but the race detector does not see a lock in shared memory, and would report a race to users.
//
//go:norace
func (b *backoff) countLock() uint32 {
	b.locks++
	return b.locks
}

// staysFree reports whether the write lock is soon free, and nobody commits for a moment then.
func (j *Journal) staysFree() bool {
	for range 2 {
		tail := j.Tail()
		for start := Now(); Now()-start < lockPause; {
		}
		if j.header.write.holder.Load() == 0 && j.Tail() == tail {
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
		if Now()-start < 4*leastPatience {
			Sleep(shortestPause)
		}
		return
	}
	if run := start - time.Duration(b.seenAt.Load()); run < goodRun {
		b.patience *= 2
	} else if run > 2*goodRun {
		b.patience /= 2
	}
	b.patience = min(max(b.patience, leastPatience), mostPatience)
	for waited := time.Duration(0); waited < b.patience && ctx.Err() == nil; waited = Now() - start {
		b.pause = max(b.pause, shortestPause)
		if pause := min(b.pause, b.patience-waited); pause > time.Millisecond {
			time.Sleep(pause) // unlike a system call, this lets the Go runtime go idle
		} else {
			Sleep(pause)
		}
		j.giveWay.Store(false)
		if j.staysFree() {
			b.pause /= 2
			return
		}
		b.pause = min(2*b.pause, mostPatience/2)
	}
}
