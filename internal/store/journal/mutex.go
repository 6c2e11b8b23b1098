package journal

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rlitego/rlite-go/internal/store/dberr"
	"github.com/rlitego/rlite-go/internal/sys/suspend"
)

// A mutex in shared memory records its holder, so that a waiter can take it over from
// a dead process. It also excludes the goroutines of one handle from each other.
type mutex struct {
	holder   atomic.Uint64 // an Owner, or 0
	sleepers atomic.Uint32 // a futex: 1 if someone may be asleep on it
	starving atomic.Uint32 // 1 if someone has waited for longer than lockStarved
}

const (
	lockPause   = time.Microsecond // between a waiter's first few tries
	lockPauses  = 3
	lockSpin    = 30 * time.Microsecond  // how long a waiter yields before it sleeps
	lockProbe   = 5 * time.Millisecond   // how often a sleeper checks the holder and its context
	lockStarved = 2 * time.Millisecond   // after which the holder gives way to a waiter
	lockGiveWay = 500 * time.Microsecond // the longest that it waits for the waiter to take over
)

// Lock takes the write lock, from a dead holder if need be. A record that such a holder
// left half written is simply overwritten.
func (j *Journal) Lock(ctx context.Context) (err error) {
	if j.giveWay.Load() {
		j.letWaiterIn()
	}
	if j.tryLock() {
		return nil
	}
	start, locked := Now(), false
	suspend.Writing.Enter()
	defer func() {
		if !locked {
			suspend.Writing.Leave()
		}
	}()
	locked, err = j.acquire(ctx, &j.header.write, j.writeQueue, lockSpin, j.timeout, nil)
	j.countLockWait(start, err)
	return err
}

// tryLock takes the write lock if it is free.
func (j *Journal) tryLock() bool {
	if !suspend.Enabled() {
		return j.header.write.holder.CompareAndSwap(0, uint64(j.self))
	}
	return j.tryLockInSection()
}

func (j *Journal) tryLockInSection() (locked bool) {
	suspend.Writing.Enter()
	defer func() { // also after a fault in the mapping
		if !locked {
			suspend.Writing.Leave()
		}
	}()
	return j.header.write.holder.CompareAndSwap(0, uint64(j.self))
}

// letWaiterIn waits briefly for a woken waiter to take the lock. Without this, a handle
// that locks again at once would always be quicker. The lock is never handed over
// directly, because the waiter may have been stopped.
func (j *Journal) letWaiterIn() {
	tail := j.Tail()
	for start := Now(); j.header.write.holder.Load() == 0 && j.Tail() == tail && Now()-start < lockGiveWay; {
		runtime.Gosched()
		Yield()
	}
	j.giveWay.Store(false)
}

// Unlock releases the write lock.
func (j *Journal) Unlock() {
	if suspend.Enabled() {
		defer suspend.Writing.Leave()
	}
	j.header.write.release(j.self)
	j.wakeWriter()
}

// StartUnlock and [Journal.FinishUnlock] together are a cheaper Unlock, for a caller that unlocks a mutex
// between them: see [StoreUnfenced]. That mutex must keep the handle from being closed.
func (j *Journal) StartUnlock() { StoreUnfenced(&j.header.write.holder, 0) }

// FinishUnlock wakes a waiter for the write lock, after [Journal.StartUnlock].
func (j *Journal) FinishUnlock() {
	if suspend.Enabled() {
		defer suspend.Writing.Leave()
	}
	j.wakeWriter()
}

func (j *Journal) wakeWriter() {
	if m := &j.header.write; m.sleepers.Load() != 0 && m.wake(1) && m.starving.Load() != 0 {
		m.starving.Store(0)
		j.giveWay.Store(true)
	}
}

// GiveWay makes this handle's next Lock let any waiter go first. The caller holds the
// write lock.
func (j *Journal) GiveWay() {
	if m := &j.header.write; m.sleepers.Load() != 0 || len(j.writeQueue) > 0 {
		j.giveWay.Store(true)
	}
}

// TryLockCheckpoint takes the checkpoint lock, unless a living handle has it. Only the
// holder of that lock writes to the database file.
func (j *Journal) TryLockCheckpoint() (locked bool) {
	if !suspend.Checkpointing.TryEnter() {
		return false
	}
	defer func() {
		if !locked {
			suspend.Checkpointing.Leave()
		}
	}()
	word := &j.header.shared.checkpointer
	holder := word.Load()
	return (holder == 0 || !j.Alive(Owner(holder))) && word.CompareAndSwap(holder, uint64(j.self))
}

// UnlockCheckpoint releases the checkpoint lock.
func (j *Journal) UnlockCheckpoint() {
	defer suspend.Checkpointing.Leave()
	j.header.shared.checkpointer.CompareAndSwap(uint64(j.self), 0)
}

// CheckpointBusy returns the error for a checkpoint that has made no progress in time.
func (j *Journal) CheckpointBusy() error {
	return busy(Owner(j.header.shared.checkpointer.Load()).PID(), "the checkpoint lock", j.timeout)
}

// NoteCheckpointFailure tells other handles of a failure that they cannot meet themselves,
// because this one keeps the checkpoint lock.
func (j *Journal) NoteCheckpointFailure(err error) {
	errno, _ := errors.AsType[syscall.Errno](err)
	j.header.shared.FailureErrno.Store(uint32(errno))
	j.header.shared.Failures.Add(1)
}

// CheckpointFailure returns the error for what [Journal.NoteCheckpointFailure] last noted.
func (j *Journal) CheckpointFailure() error {
	shared, cause := &j.header.shared, dberr.ErrBusy
	if errno := shared.FailureErrno.Load(); errno != 0 {
		cause = syscall.Errno(errno)
	}
	return fmt.Errorf("checkpoints fail in process %d, which holds the checkpoint lock: %w", Owner(shared.checkpointer.Load()).PID(), cause)
}

// acquire waits for m, or until needless reports that it is no longer wanted.
// Only one goroutine of a handle waits in the kernel; the others wait in queue.
func (j *Journal) acquire(ctx context.Context, m *mutex, queue chan struct{}, spin, timeout time.Duration, needless func() bool) (locked bool, err error) {
	start := time.Now()
	tooLong := func() error { return busy(Owner(m.holder.Load()).PID(), "the write lock", timeout) }
	select {
	case queue <- struct{}{}:
	default:
		timer := time.NewTimer(timeout)
		defer timer.Stop()
		select {
		case queue <- struct{}{}:
		case <-ctx.Done():
			return false, ctx.Err()
		case <-timer.C:
			return false, tooLong()
		}
	}
	defer func() { <-queue }()

	slept, tries := false, 1
	for spinUntil := time.Since(start) + spin; ; {
		if needless != nil && needless() {
			return false, nil
		}
		holder := m.holder.Load()
		waited := time.Since(start)
		spinning := waited < spinUntil
		if holder == 0 || !spinning && (spin > 0 || slept) && !j.Alive(Owner(holder)) {
			if m.holder.CompareAndSwap(holder, uint64(j.self)) {
				if slept { // the release that woke us left the other sleepers asleep
					m.sleepers.Store(1)
				}
				return true, nil
			}
			continue
		}
		if spinning {
			// A yield can cost a whole time slice, and most holders need a moment.
			for time.Since(start) < lockPause*time.Duration(tries) && tries <= lockPauses {
			}
			if tries++; tries > lockPauses+1 {
				Yield()
			}
			continue
		}
		if err := ctx.Err(); err != nil {
			return false, err
		}
		if waited >= timeout {
			return false, busy(Owner(holder).PID(), "the write lock", timeout)
		}
		if waited > lockStarved {
			m.starving.Store(1)
		}
		m.sleepers.Store(1)
		// The holder may be a goroutine that waits for this one's processor, which the runtime
		// takes away from a system call only after up to 20 ms.
		if Owner(holder).PID() == j.self.PID() {
			runtime.Gosched()
		}
		if m.holder.Load() != 0 && (needless == nil || !needless()) {
			futexWait(&m.sleepers, 1, lockProbe)
		}
		slept = true
		if m.sleepers.Load() == 0 { // woken, not timed out: the lock is changing hands
			spinUntil = time.Since(start) + spin
		}
	}
}

// release unlocks m. The caller then calls wake.
func (m *mutex) release(self Owner) {
	// Not a plain store: a handle closed under this goroutine has lost the lock.
	m.holder.CompareAndSwap(uint64(self), 0)
}

// wake wakes up to n of those who are asleep on m, and reports whether there were any.
func (m *mutex) wake(n int) bool {
	if m.sleepers.Load() == 0 {
		return false
	}
	m.sleepers.Store(0)
	futexWake(&m.sleepers, n)
	return true
}
