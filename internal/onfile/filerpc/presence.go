package filerpc

import (
	"context"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// AddWorker implements [engine.Calls].
func (e *Engine) AddWorker(ctx context.Context, endpoint string, concurrency int) (remove func(), err error) {
	var key callKey
	err = e.store.Update(ctx, func(tx *store.Tx) error {
		if err := e.enter(); err != nil {
			return err
		}
		key = keyOf(tx.Self(), tx.NextID(1))
		tx.Put(workersBucket, key[:], store.AppendField(store.AppendUints(nil, uint64(concurrency), uint64(tx.Now().UnixNano())), endpoint))
		return nil
	})
	if err != nil {
		return nil, err
	}
	return func() {
		_ = e.store.CleanUpBriefly(func(tx *store.Tx) error { // it goes on trying by itself
			tx.Delete(workersBucket, key[:])
			return nil
		})
	}, nil
}

func parseWorker(key, value []byte) (owner store.Owner, w engine.WorkerInfo, ok bool) {
	if len(key) != len(callKey{}) {
		return 0, w, false
	}
	owner, d := callKey(key).caller(), store.NewDecoder(value)
	w = engine.WorkerInfo{PID: owner.PID(), Concurrency: int(d.Uint()), Since: time.Unix(0, int64(d.Uint())), Endpoint: string(d.Field())}
	return owner, w, d.OK()
}

// walkWorkers goes on with a walk over the workers. It removes the dead ones, and those for which
// keep returns false.
func walkWorkers(tx *store.Tx, w *store.Walk, keep func(store.Owner, engine.WorkerInfo) bool) error {
	return w.Rows(tx, workersBucket, nil, func(row store.Row) error {
		if owner, info, ok := parseWorker(row.Key, row.Value); ok && (!tx.Alive(owner) || !keep(owner, info)) {
			tx.Delete(workersBucket, row.Key)
		}
		return nil
	})
}
