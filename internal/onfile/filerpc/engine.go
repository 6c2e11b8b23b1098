// Package filerpc implements request/response calls on a database file.
package filerpc

import (
	"context"
	"log/slog"
	"sync/atomic"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/streamdir"
	"github.com/rlitego/rlite-go/internal/store"
)

// An Engine is the [engine.Calls] on a database file.
type Engine struct {
	store          *store.Store
	logger         *slog.Logger
	streams        engine.StreamStore
	defaultStreams streamdir.Folder // the default stream store, which is cleaned up even when another is in use
	remover        backgroundJob    // runs removeAbandoned

	// A transaction that writes rows sets used and then reads closed. Close sets closed and
	// then reads used. So either Close removes the rows, or they are never written.
	used, closed atomic.Bool
}

// New registers the system with a store, and returns its engine.
func New(s *store.Store, streams engine.StreamStore, logger *slog.Logger) *Engine {
	e := &Engine{store: s, logger: logger, streams: streams, defaultStreams: streamdir.BesideDatabase(s.Path())}
	if streams == nil {
		e.streams = e.defaultStreams
	}
	if logger == nil {
		e.logger = slog.Default()
	}
	s.Register(store.System{Sweep: e.sweep, Check: check})
	return e
}

// Limits implements [engine.Calls].
func (e *Engine) Limits() store.Limits { return e.store.Limits() }

// Logger implements [engine.Calls].
func (e *Engine) Logger() *slog.Logger { return e.logger }

// enter must start each transaction that writes rows owned by this handle. It returns
// ErrClosed after Close.
func (e *Engine) enter() error {
	if !e.used.Load() {
		e.used.Store(true)
	}
	if e.closed.Load() {
		return store.ErrClosed
	}
	return nil
}

// drop removes a call whose response, if it has one, nobody will take.
func drop(tx *store.Tx, c call) {
	if c.state.waiting() {
		tx.Delete(requestsBucket, c.requestKey())
	}
	disownStream(tx, c.response.Stream)
	tx.Delete(callsBucket, c.key[:])
	tx.Notify(c.key.event())
}

// dropAll removes a caller's calls as far as the budget allows, and reports whether that was
// all. It removes at least one.
func dropAll(tx *store.Tx, caller store.Owner) (done bool) {
	for key, value := range tx.Scan(callsBucket, callerPrefix(caller)) {
		if len(key) != len(callKey{}) {
			continue
		}
		if c, ok := parseCall(callKey(key), value); ok {
			if drop(tx, c); tx.OverBudget() {
				return false
			}
		}
	}
	return true
}

// removeDeadCaller removes c, whose caller is dead, and as many of that caller's other calls as
// the budget allows. It schedules the removal of the caller's streams.
func (e *Engine) removeDeadCaller(tx *store.Tx, c call) {
	drop(tx, c)
	dropAll(tx, c.key.caller())
	e.scheduleRemoval()
}

// sweep removes the calls of dead callers, and returns the number of such callers. A call
// whose worker is dead stays until its caller ends it.
func (e *Engine) sweep(ctx context.Context) (dead int, err error) {
	var from []byte
	var workers store.Walk
	var last store.Owner // the latest that has been counted
	err = e.store.View(ctx, func(tx *store.Tx) error {
		if err := walkWorkers(tx, &workers, func(store.Owner, engine.WorkerInfo) bool { return true }); err != nil {
			return err
		}
		for caller, ok := firstCaller(tx, from); ok; caller, ok = firstCaller(tx, from) {
			if !tx.Alive(caller) {
				if caller != last {
					last, dead = caller, dead+1
				}
				if !dropAll(tx, caller) {
					return tx.Continue()
				}
			}
			if caller+1 < caller {
				break
			}
			if from = callerPrefix(caller + 1); tx.OverBudget() {
				return tx.Continue()
			}
		}
		return nil
	})
	if err != nil {
		return dead, err
	}
	rows, err := e.abandoned(ctx)
	if len(rows) > 0 {
		e.scheduleRemoval()
	}
	return dead, err
}

func firstCaller(tx *store.Tx, from []byte) (store.Owner, bool) {
	for key := range tx.ScanFrom(callsBucket, nil, from) {
		if len(key) == len(callKey{}) {
			return callKey(key).caller(), true
		}
	}
	return 0, false
}

// Close implements [engine.Calls].
func (e *Engine) Close() error {
	if e.closed.Swap(true) {
		return nil
	}
	e.remover.stop()
	// If the cleanup fails, as when a stopped process holds the write lock, a later sweep
	// removes the rows.
	if e.used.Load() && e.store.CleanUpBriefly(releaseAll()) != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), store.CleanupTimeout)
	defer cancel()
	_ = e.removeAbandoned(ctx)
	return nil
}

// releaseAll returns the transaction that ends this handle's calls and disowns its streams.
func releaseAll() func(*store.Tx) error {
	var streams, workers store.Walk
	return func(tx *store.Tx) error {
		if !dropAll(tx, tx.Self()) {
			return tx.Continue()
		}
		if err := walkWorkers(tx, &workers, func(owner store.Owner, _ engine.WorkerInfo) bool { return owner != tx.Self() }); err != nil {
			return err
		}
		return walkStreams(tx, &streams, func(s streamRow) {
			if s.owner == tx.Self() {
				disownStream(tx, s.id)
			}
		})
	}
}
