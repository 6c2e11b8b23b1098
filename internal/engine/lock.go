package engine

import (
	"context"
	"os"
	"time"
)

// Locks keeps mutexes and semaphores.
type Locks interface {
	Acquire(ctx context.Context, id LockID, wait bool) (Hold, error)
	SetSlots(ctx context.Context, name string, slots int, creation Creation) error
	Delete(ctx context.Context, name string) error
	Drain(ctx context.Context, name string) error
	Info(ctx context.Context, id LockID) (LockInfo, error)
	// List describes all semaphores, and the other locks that are held.
	List(ctx context.Context) ([]LockInfo, error)
	// Close releases every lock and ends every wait.
	Close() error
}

// A LockID names a mutex or a semaphore.
type LockID struct {
	Kind  LockKind
	Name  string
	Slots int // that the user of a transient semaphore asks for
}

// Wrap puts the lock's kind and name in front of err, as [WrapError] does.
func (id LockID) Wrap(err error) error { return WrapError(string(id.Kind), id.Name, err) }

// A Creation says what [Locks.SetSlots] expects to find.
type Creation uint8

// The choices of Creation.
const (
	MustExist Creation = iota
	MustCreate
	MayCreate
)

// A Hold is the engine's side of a lock.Lock.
type Hold interface {
	Slot() int
	Token() uint64
	Expiry() time.Time
	Verify(ctx context.Context) error
	// Watch waits until ctx ends, or returns a lock.ErrLost.
	Watch(ctx context.Context) error
	Tether(ctx context.Context) (*os.File, error)
	// Release is called once. It takes effect even if ctx has ended.
	Release(ctx context.Context) error
}

// A Lock is what a lock.Mutex, a lock.Semaphore or a lock.PersistentMutex holds.
type Lock struct {
	Engine Locks
	ID     LockID
}

// LockKind is lock.Kind.
type LockKind string

// The kinds of lock.
const (
	KindMutex     LockKind = "mutex"
	KindSemaphore LockKind = "semaphore"
	KindTransient LockKind = "transient-semaphore"
)

// LockInfo is lock.Info.
type LockInfo struct {
	Kind    LockKind
	Name    string
	Slots   int
	Deleted bool
	Holders []Holder
	Waiters []Waiter
}

// Holder is lock.Holder.
type Holder struct {
	Slot    int
	Token   uint64
	PID     int
	Since   time.Time
	Removed bool
}

// Waiter is lock.Waiter.
type Waiter struct {
	PID   int
	Since time.Time
}
