package filerpc

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// Info implements [engine.Calls].
func (e *Engine) Info(ctx context.Context) (engine.CallsInfo, error) {
	info, endpoints := engine.CallsInfo{Endpoints: []engine.EndpointInfo{}, Workers: []engine.WorkerInfo{}}, map[string]engine.EndpointInfo{}
	var calls, streams, workers store.Walk
	err := e.store.View(ctx, func(tx *store.Tx) error {
		err := walkCalls(tx, &calls, nil, func(c call) {
			if e.dropIfUnread(tx, &c); c.state != dropped && tx.Alive(c.key.caller()) { // the caller may be stopped
				endpoints[string(c.endpoint)] = countCall(endpoints[string(c.endpoint)], c)
			}
		})
		if err != nil {
			return err
		}
		err = walkWorkers(tx, &workers, func(_ store.Owner, w engine.WorkerInfo) bool {
			info.Workers = append(info.Workers, w)
			return true
		})
		if err != nil {
			return err
		}
		return walkStreams(tx, &streams, func(s streamRow) {
			if !e.store.Private() || !e.isAbandoned(tx, s) { // any other handle removes those
				info.Streams++
			}
		})
	})
	if err != nil {
		return engine.CallsInfo{}, err
	}
	for _, name := range slices.Sorted(maps.Keys(endpoints)) {
		info.Endpoints = append(info.Endpoints, endpoints[name])
	}
	return info, nil
}

func countCall(info engine.EndpointInfo, c call) engine.EndpointInfo {
	if since := time.Unix(0, c.since); info.Oldest.IsZero() || since.Before(info.Oldest) {
		info.Name, info.Oldest = string(c.endpoint), since
	}
	switch {
	case c.state.waiting():
		info.Queued++
	case c.state == running:
		info.Running++
	default:
		info.Finished++
	}
	return info
}
