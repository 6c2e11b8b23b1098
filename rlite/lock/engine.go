package lock

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/rlitego/rlite-go/internal/sealed"
)

// A Kind tells mutexes from semaphores. Each kind has its own names.
type Kind string

// The kinds. A [PersistentMutex] is a semaphore.
const (
	KindMutex     Kind = "mutex"
	KindSemaphore Kind = "semaphore"
)

// An ID names a mutex or a semaphore, for an [Engine].
type ID struct {
	Kind Kind
	Name string
}

func (id ID) wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %.60q: %w", id.Kind, id.Name, err)
}

// A Creation says what [Engine.SetSlots] expects to find.
type Creation uint8

// The choices of Creation.
const (
	MustExist Creation = iota
	MustCreate
	MayCreate
)

// An Engine keeps the locks of an rlite.DB; [Semaphore] says what its methods do.
// Programs do not use it, and only this module can implement it.
type Engine interface {
	sealed.Interface
	Acquire(ctx context.Context, id ID, wait bool) (Hold, error)
	SetSlots(ctx context.Context, name string, slots int, creation Creation) error
	Delete(ctx context.Context, name string) error
	Drain(ctx context.Context, name string) error
	Info(ctx context.Context, id ID) (Info, error)
	// List describes all semaphores, and the mutexes that are held.
	List(ctx context.Context) ([]Info, error)
	// Close releases every lock and ends every wait.
	Close() error
}

// A Hold is an [Engine]'s side of a [Lock].
type Hold interface {
	sealed.Interface
	Slot() int
	Token() uint64
	Expiry() time.Time
	Verify(ctx context.Context) error
	// Watch waits until ctx ends, or returns an [ErrLost].
	Watch(ctx context.Context) error
	Tether(ctx context.Context) (*os.File, error)
	// Release is called once. It takes effect even if ctx has ended.
	Release(ctx context.Context) error
}
