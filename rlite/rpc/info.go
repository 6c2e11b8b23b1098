package rpc

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
)

// Info describes the calls in progress at one moment. Those of dead callers are left
// out.
type Info struct {
	Endpoints []EndpointInfo `json:"endpoints"` // those that have calls, by name
	Streams   int            `json:"streams"`   // bodies being kept, or yet to be removed
}

// EndpointInfo counts one endpoint's calls.
type EndpointInfo struct {
	Name     string    `json:"name"`
	Queued   int       `json:"queued"`
	Running  int       `json:"running"`
	Finished int       `json:"finished"`        // and not yet picked up by their callers
	Oldest   time.Time `json:"oldest,omitzero"` // when the oldest of them all was sent
}

// Info counts the endpoint's calls.
func (e *Endpoint) Info(ctx context.Context) (EndpointInfo, error) {
	all, err := e.engine.Info(ctx)
	if i := slices.IndexFunc(all.Endpoints, func(info EndpointInfo) bool { return info.Name == e.name }); i >= 0 {
		return all.Endpoints[i], nil
	}
	return EndpointInfo{Name: e.name}, e.wrap(err)
}

func (e *fileEngine) Info(ctx context.Context) (Info, error) {
	info, endpoints := Info{Endpoints: []EndpointInfo{}}, map[string]EndpointInfo{}
	err := e.store.View(ctx, func(tx *store.Tx) error {
		for c := range callsOf(tx, nil) {
			if tx.Alive(c.key.caller()) {
				endpoints[string(c.endpoint)] = endpoints[string(c.endpoint)].with(c)
			}
		}
		for range streamRows(tx) {
			info.Streams++
		}
		return nil
	})
	if err != nil {
		return Info{}, err
	}
	for _, name := range slices.Sorted(maps.Keys(endpoints)) {
		info.Endpoints = append(info.Endpoints, endpoints[name])
	}
	return info, nil
}

func (info EndpointInfo) with(c call) EndpointInfo {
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
