package filelock

import (
	"context"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/lock"
)

// Info implements [engine.Locks].
func (e *Engine) Info(ctx context.Context, id engine.LockID) (info engine.LockInfo, err error) {
	if err := e.limits.CheckName(id.Name); err != nil {
		return engine.LockInfo{}, err
	}
	found := false
	err = e.store.View(ctx, func(tx *store.Tx) error {
		info, found = keyOf(id).describe(tx)
		return nil
	})
	if err == nil && !found && id.Kind == engine.KindSemaphore {
		return engine.LockInfo{}, lock.ErrNotFound
	}
	return info, err
}

// List implements [engine.Locks].
func (e *Engine) List(ctx context.Context) ([]engine.LockInfo, error) {
	list := []engine.LockInfo{}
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

func (k key) describe(tx *store.Tx) (info engine.LockInfo, found bool) {
	id := k.id()
	slots, exists := k.slots(tx)
	info = engine.LockInfo{Kind: id.Kind, Name: id.Name, Slots: slots, Deleted: !exists, Holders: []engine.Holder{}, Waiters: []engine.Waiter{}}
	for h := range k.holders(tx) {
		if h.liveOwner(tx) != 0 {
			info.Holders = append(info.Holders, engine.Holder{
				Slot: h.slot, Token: h.token, PID: h.owner.PID(), Since: time.Unix(0, h.since), Removed: h.removed,
			})
		}
	}
	for w := range k.waiters(tx) {
		if tx.Alive(w.owner) {
			info.Waiters = append(info.Waiters, engine.Waiter{PID: w.owner.PID(), Since: time.Unix(0, w.since)})
		}
	}
	return info, exists && id.Kind == engine.KindSemaphore || len(info.Holders)+len(info.Waiters) > 0
}
