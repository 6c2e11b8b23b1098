package rpc

import (
	"context"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
)

// Info describes the calls in progress at one moment. Those of dead callers are left
// out.
type Info struct {
	Endpoints []EndpointInfo `json:"endpoints"`         // those that have calls, by name
	Streams   int            `json:"streams"`           // bodies being kept, or yet to be removed
	Workers   []WorkerInfo   `json:"workers,omitempty"` // idle or busy, by endpoint and then by age; nil if there are none
}

// WorkerInfo describes a worker: a Serve that is collecting, or a Collect that has waited for a
// tenth of a second.
type WorkerInfo struct {
	Endpoint    string    `json:"endpoint"`
	PID         int       `json:"pid"` // as the worker's own PID namespace knows it
	Concurrency int       `json:"concurrency"`
	Since       time.Time `json:"since"`
}

// EndpointInfo counts one endpoint's calls.
type EndpointInfo struct {
	Name     string    `json:"name"`
	Queued   int       `json:"queued"`
	Running  int       `json:"running"`
	Finished int       `json:"finished"`        // calls that have ended, and whose callers have not yet seen the result
	Oldest   time.Time `json:"oldest,omitzero"` // when the oldest of them all was sent
}

// Info counts the endpoint's calls.
func (e *Endpoint) Info(ctx context.Context) (EndpointInfo, error) {
	all, err := e.state().Engine.Info(ctx)
	if i := slices.IndexFunc(all.Endpoints, func(info engine.EndpointInfo) bool { return info.Name == e.state().Name }); i >= 0 {
		return EndpointInfo(all.Endpoints[i]), nil
	}
	return EndpointInfo{Name: e.state().Name}, e.wrap(err)
}

// Workers lists those who serve the endpoint, idle or busy, the oldest first.
func (e *Endpoint) Workers(ctx context.Context) (workers []WorkerInfo, err error) {
	all, err := e.state().Engine.Info(ctx)
	for _, w := range all.Workers {
		if w.Endpoint == e.state().Name {
			workers = append(workers, WorkerInfo(w))
		}
	}
	slices.SortFunc(workers, func(a, b WorkerInfo) int { return a.Since.Compare(b.Since) })
	return workers, e.wrap(err)
}
