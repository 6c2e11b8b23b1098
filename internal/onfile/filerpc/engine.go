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
	s.Register(store.System{Sweep: s.SweepWhole(e.sweep), Check: check})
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
	setStreamOwner(tx, c.response.Stream, noOwner)
	tx.Delete(callsBucket, c.key[:])
	tx.Notify(c.key.event())
}

func dropAll(tx *store.Tx, caller store.Owner) {
	for c := range callsOf(tx, be.AppendUint64(nil, uint64(caller))) {
		drop(tx, c)
	}
}

// removeDeadCaller removes a dead caller's calls, and schedules the removal of its
// streams.
func (e *Engine) removeDeadCaller(tx *store.Tx, caller store.Owner) {
	dropAll(tx, caller)
	e.scheduleRemoval(tx)
}

// sweep removes the calls of dead callers, and returns the number of such callers. A call
// whose worker is dead stays until its caller ends it.
func (e *Engine) sweep(tx *store.Tx) (dead int) {
	for from := []byte{0}; from != nil; {
		start := from
		from = nil
		for key := range tx.ScanFrom(callsBucket, nil, start) {
			if len(key) != len(callKey{}) {
				continue
			}
			caller := callKey(key).caller()
			if !tx.Alive(caller) {
				dropAll(tx, caller)
				dead++
			}
			if caller+1 > caller {
				from = be.AppendUint64(nil, uint64(caller+1))
			}
			break
		}
	}
	e.scheduleRemoval(tx)
	return dead
}

// Close implements [engine.Calls].
func (e *Engine) Close() error {
	if e.closed.Swap(true) {
		return nil
	}
	e.remover.stop()
	// If the cleanup fails, as when a stopped process holds the write lock, a later sweep
	// removes the rows.
	if e.used.Load() && e.store.CleanUpBriefly(releaseAll) != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), store.CleanupTimeout)
	defer cancel()
	_ = e.removeAbandoned(ctx)
	return nil
}

// releaseAll ends this handle's calls and disowns its streams.
func releaseAll(tx *store.Tx) error {
	dropAll(tx, tx.Self())
	for s := range streamRows(tx) {
		if s.owner == tx.Self() {
			setStreamOwner(tx, s.id, noOwner)
		}
	}
	return nil
}
