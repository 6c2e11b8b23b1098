package filerpc

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// removeTimeout bounds one removal from a [StreamStore].
const removeTimeout = 30 * time.Second

// CreateStream implements [engine.Calls].
func (e *Engine) CreateStream(ctx context.Context, id string) (io.WriteCloser, error) {
	err := e.store.Add(ctx, rowOverhead, func(tx *store.Tx) error {
		if err := e.enter(); err != nil {
			return err
		}
		streamRow{id: id, owner: tx.Self(), store: e.streams.Name()}.put(tx)
		return nil
	})
	if err != nil {
		return nil, err
	}
	body, err := e.streams.Create(ctx, id)
	return body, e.store.ExplainLoss(ctx, err)
}

// OpenStream implements [engine.Calls].
func (e *Engine) OpenStream(ctx context.Context, id string) (io.ReadCloser, error) {
	body, err := e.streams.Open(ctx, id)
	return body, e.store.ExplainLoss(ctx, err)
}

// RemoveStream implements [engine.Calls].
func (e *Engine) RemoveStream(id string) {
	if err := e.remove(e.streams, id); err != nil {
		e.logger.Warn("rlite: a body could not be removed, and is left to a later sweep", "stream", id, "error", err)
	}
}

// remove deletes a body and then its row. If the body cannot be deleted, the row loses its
// owner, so that any handle's sweep tries again.
func (e *Engine) remove(from engine.StreamStore, id string) error {
	ctx, cancel := context.WithTimeout(context.Background(), removeTimeout)
	defer cancel()
	err := from.Remove(ctx, id)
	_ = e.store.CleanUpBriefly(func(tx *store.Tx) error {
		if err == nil {
			tx.Delete(streamsBucket, []byte(id))
		} else {
			disownStream(tx, id)
		}
		return nil
	})
	return err
}

// storeNamed returns nil for a store that this handle cannot reach.
func (e *Engine) storeNamed(name string) engine.StreamStore {
	switch name {
	case e.streams.Name():
		return e.streams
	case e.defaultStreams.Name():
		return e.defaultStreams
	}
	return nil
}

// isAbandoned reports whether a stream has no living owner, and is in a store that this
// handle can reach.
func (e *Engine) isAbandoned(tx *store.Tx, s streamRow) bool {
	return e.storeNamed(s.store) != nil && !tx.Alive(s.owner)
}

// abandoned returns the streams that this handle should remove.
func (e *Engine) abandoned(ctx context.Context) (rows []streamRow, err error) {
	if e.store.Private() {
		return nil, nil
	}
	var walk store.Walk
	err = e.store.View(ctx, func(tx *store.Tx) error {
		return walkStreams(tx, &walk, func(s streamRow) {
			if e.isAbandoned(tx, s) {
				rows = append(rows, s)
			}
		})
	})
	return rows, err
}

// removeAbandoned removes the streams that have no living owner. ctx bounds only finding them.
func (e *Engine) removeAbandoned(ctx context.Context) error {
	rows, err := e.abandoned(ctx)
	for _, s := range rows {
		err = errors.Join(err, e.remove(e.storeNamed(s.store), s.id))
	}
	return err
}

// scheduleRemoval starts removeAbandoned in the background. Finding and removing bodies can
// take too long to do under the write lock.
func (e *Engine) scheduleRemoval() {
	e.remover.start(func() { _ = e.removeAbandoned(context.Background()) }) // the next sweep tries again
}

// GC implements [engine.Calls]. It also removes body files that have no row, as after a
// power loss or the deletion of the database.
func (e *Engine) GC(ctx context.Context) error {
	if e.store.Private() {
		return nil
	}
	var ids []string
	files := e.defaultStreams.List()
	err := e.store.View(ctx, func(tx *store.Tx) error {
		for ; len(files) > 0; files = files[1:] {
			if tx.OverBudget() {
				return tx.Continue()
			}
			if tx.Get(streamsBucket, []byte(files[0])) == nil {
				ids = append(ids, files[0])
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	for _, id := range ids {
		err = errors.Join(err, e.defaultStreams.Remove(ctx, id))
	}
	return errors.Join(err, e.removeAbandoned(ctx))
}

// A backgroundJob runs one job in the background, and once more if asked meanwhile.
type backgroundJob struct {
	job sync.WaitGroup

	mu                      sync.Mutex // guards the fields below
	running, again, stopped bool
}

func (r *backgroundJob) start(job func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.again = true; r.running || r.stopped {
		return
	}
	r.running = true
	r.job.Go(func() {
		for r.wanted() {
			job()
		}
	})
}

func (r *backgroundJob) wanted() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.running, r.again = r.again && !r.stopped, false
	return r.running
}

// stop waits for the job to end, and prevents further runs.
func (r *backgroundJob) stop() {
	r.mu.Lock()
	r.stopped = true
	r.mu.Unlock()
	r.job.Wait()
}
