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
	info, found, err := e.describe(ctx, keyOf(id))
	if err == nil && !found && id.Kind == engine.KindSemaphore {
		return engine.LockInfo{}, lock.ErrNotFound
	}
	return info, err
}

// List implements [engine.Locks].
func (e *Engine) List(ctx context.Context) ([]engine.LockInfo, error) {
	var walks [3]store.Walk
	list, keys := []engine.LockInfo{}, keySet{}
	err := e.store.View(ctx, func(tx *store.Tx) error {
		for i, bucket := range []store.Bucket{semaphoresBucket, waitersBucket, holdersBucket} {
			err := walks[i].Rows(tx, bucket, nil, func(row store.Row) error {
				keys.add(row.Key)
				return nil
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return list, err
	}
	for _, k := range keys.sorted() {
		if info, found, err := e.describe(ctx, k); err != nil {
			return list, err
		} else if found {
			list = append(list, info)
		}
	}
	return list, nil
}

func (e *Engine) describe(ctx context.Context, k key) (info engine.LockInfo, found bool, err error) {
	var all survey
	id := k.id()
	info = engine.LockInfo{Kind: id.Kind, Name: id.Name, Holders: []engine.Holder{}, Waiters: []engine.Waiter{}}
	err = e.store.View(ctx, func(tx *store.Tx) error {
		s, err := k.settled(tx)
		if err != nil {
			return err
		}
		info.Slots, info.Deleted = s.slots, !s.exists
		return all.run(tx, k, func(_ key, w waiter) error {
			if tx.Alive(w.owner) {
				info.Waiters = append(info.Waiters, engine.Waiter{PID: w.owner.PID(), Since: time.Unix(0, w.since)})
			}
			return nil
		}, func(_ key, h holder) error {
			if h.liveOwner(tx) != 0 {
				info.Holders = append(info.Holders, engine.Holder{
					Slot: h.slot, Token: h.token, PID: h.owner.PID(), Since: time.Unix(0, h.since), Removed: h.removed,
				})
			}
			return nil
		})
	})
	if err != nil {
		return engine.LockInfo{}, false, err
	}
	return info, !info.Deleted && id.Kind == engine.KindSemaphore || len(info.Holders)+len(info.Waiters) > 0, nil
}
