package lock

import (
	"context"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
)

// A Kind tells mutexes from semaphores. Each kind has its own names.
type Kind string

// The kinds. A [PersistentMutex] is a semaphore.
const (
	KindMutex     Kind = "mutex"
	KindSemaphore Kind = "semaphore"
)

// Info describes a mutex or a semaphore at one moment. The dead are left out.
type Info struct {
	Kind    Kind     `json:"kind"`
	Name    string   `json:"name"`
	Slots   int      `json:"slots"`
	Deleted bool     `json:"deleted"` // and described only because it still has holders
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

func (e *fileEngine) Info(ctx context.Context, id lockID) (info Info, err error) {
	if err := e.limits.CheckName(id.Name); err != nil {
		return Info{}, err
	}
	found := false
	err = e.store.View(ctx, func(tx *store.Tx) error {
		info, found = keyOf(id).describe(tx)
		return nil
	})
	if err == nil && !found && id.Kind == KindSemaphore {
		return Info{}, ErrNotFound
	}
	return info, err
}

func (e *fileEngine) List(ctx context.Context) ([]Info, error) {
	list := []Info{}
	err := e.store.View(ctx, func(tx *store.Tx) error {
		for _, k := range keysIn(tx, semaphoresBucket, holdersBucket, waitersBucket) {
			if info, found := k.describe(tx); found {
				list = append(list, info)
			}
		}
		return nil
	})
	return list, err
}

func (k key) describe(tx *store.Tx) (info Info, found bool) {
	id := k.id()
	slots, exists := k.slots(tx)
	info = Info{Kind: id.Kind, Name: id.Name, Slots: slots, Deleted: !exists, Holders: []Holder{}, Waiters: []Waiter{}}
	for h := range k.holders(tx) {
		if h.keeper(tx) != 0 {
			info.Holders = append(info.Holders, Holder{
				Slot: h.slot, Token: h.token, PID: h.owner.PID(), Since: time.Unix(0, h.since), Removed: h.removed,
			})
		}
	}
	for w := range k.waiters(tx) {
		if tx.Alive(w.owner) {
			info.Waiters = append(info.Waiters, Waiter{PID: w.owner.PID(), Since: time.Unix(0, w.since)})
		}
	}
	return info, exists && id.Kind == KindSemaphore || len(info.Holders)+len(info.Waiters) > 0
}
