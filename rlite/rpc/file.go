package rpc

import (
	"context"
	"log/slog"
	"sync/atomic"

	"github.com/rlitego/rlite-go/internal/store"
)

// fileEngine is the engine on a database file.
type fileEngine struct {
	store   *store.Store
	logger  *slog.Logger
	streams StreamStore
	beside  folder // the default store, which is tidied whichever one is in use
	reaper  reaper

	// A transaction that leaves rows sets used and then reads closed; Close does the
	// reverse.
	used, closed atomic.Bool
}

// streams and logger may be nil, for their defaults.
func newFileEngine(s *store.Store, streams StreamStore, logger *slog.Logger) anyEngine {
	e := &fileEngine{store: s, logger: logger, streams: streams, beside: besideDatabase(s.Path())}
	if streams == nil {
		e.streams = e.beside
	}
	if logger == nil {
		e.logger = slog.Default()
	}
	s.Register(store.System{Sweep: e.sweep, Check: check})
	return e
}

func (e *fileEngine) Limits() store.Limits { return e.store.Limits() }
func (e *fileEngine) Logger() *slog.Logger { return e.logger }

// enter begins a transaction that may leave rows in this handle's name.
func (e *fileEngine) enter() error {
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
	handOver(tx, c.response.Stream, nobody)
	tx.Delete(callsBucket, c.key[:])
	tx.Notify(c.key.event())
}

func dropAll(tx *store.Tx, caller store.Owner) {
	for c := range callsOf(tx, be.AppendUint64(nil, uint64(caller))) {
		drop(tx, c)
	}
}

// bury removes all that a dead caller has left.
func (e *fileEngine) bury(tx *store.Tx, caller store.Owner) {
	dropAll(tx, caller)
	e.reapIfNeeded(tx)
}

// sweep removes the calls of dead callers, and returns the number of those. A call
// whose worker is dead is its caller's to end.
func (e *fileEngine) sweep(tx *store.Tx) (dead int) {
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
	e.reapIfNeeded(tx)
	return dead
}

func (e *fileEngine) Close() error {
	if e.closed.Swap(true) {
		return nil
	}
	e.reaper.stop()
	// What this leaves, behind a stopped process say, goes like any dead owner's.
	if e.used.Load() && e.store.CleanUpBriefly(resign) != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), store.CleanupTimeout)
	defer cancel()
	_ = e.reap(ctx)
	return nil
}

// resign ends this handle's calls and disowns its streams.
func resign(tx *store.Tx) error {
	dropAll(tx, tx.Self())
	for s := range streamRows(tx) {
		if s.owner == tx.Self() {
			handOver(tx, s.id, nobody)
		}
	}
	return nil
}
