package lock

import (
	"context"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
)

// A Kind tells mutexes from semaphores. Each kind has its own names.
type Kind string

// The kinds. A [PersistentMutex] is a semaphore.
const (
	KindMutex              Kind = "mutex"
	KindSemaphore          Kind = "semaphore"
	KindTransientSemaphore Kind = "transient-semaphore"
)

// Info describes a mutex or a semaphore at one moment. Dead holders and waiters are left
// out.
type Info struct {
	Kind    Kind     `json:"kind"`
	Name    string   `json:"name"`
	Slots   int      `json:"slots"`
	Deleted bool     `json:"deleted"` // the semaphore is deleted, but still has holders
	Holders []Holder `json:"holders"` // by slot
	Waiters []Waiter `json:"waiters"` // the next to be served first
}

// A Holder has a slot.
type Holder struct {
	Slot    int       `json:"slot"`
	Token   uint64    `json:"token"`
	PID     int       `json:"pid"` // as the holder's own PID namespace knows it
	Since   time.Time `json:"since"`
	Removed bool      `json:"removed"` // the slot was removed, and awaits its release
}

// A Waiter is in line for a slot.
type Waiter struct {
	PID   int       `json:"pid"`
	Since time.Time `json:"since"`
}

func describe(ctx context.Context, l *engine.Lock) (Info, error) {
	info, err := l.Engine.Info(ctx, l.ID)
	return Info{
		Kind: Kind(info.Kind), Name: info.Name, Slots: info.Slots, Deleted: info.Deleted,
		Holders: engine.ConvertAll(info.Holders, func(h engine.Holder) Holder { return Holder(h) }),
		Waiters: engine.ConvertAll(info.Waiters, func(w engine.Waiter) Waiter { return Waiter(w) }),
	}, l.ID.Wrap(err)
}
