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
	Endpoints []EndpointInfo `json:"endpoints"` // those that have calls, by name
	Streams   int            `json:"streams"`   // bodies being kept, or yet to be removed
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
