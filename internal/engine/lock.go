package engine

import (
	"context"
	"os"
	"time"
)

// Locks keeps mutexes and semaphores.
type Locks[Kind ~string, Info any] interface {
	Acquire(ctx context.Context, id LockID[Kind], wait bool) (Hold, error)
	SetSlots(ctx context.Context, name string, slots int, creation Creation) error
	Delete(ctx context.Context, name string) error
	Drain(ctx context.Context, name string) error
	Info(ctx context.Context, id LockID[Kind]) (Info, error)
	// List describes all semaphores, and the mutexes that are held.
	List(ctx context.Context) ([]Info, error)
	// Close releases every lock and ends every wait.
	Close() error
}

// A LockID names a mutex or a semaphore.
type LockID[Kind ~string] struct {
	Kind Kind
	Name string
}

// Wrap is [WrapError] this lock.
func (id LockID[Kind]) Wrap(err error) error { return About(string(id.Kind), id.Name, err) }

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
