package rlite

import (
	"cmp"
	"context"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// Endpoint returns the endpoint with a name, to call or to serve. It needs no creating.
func (db *DB) Endpoint(name string) *rpc.Endpoint {
	return (*rpc.Endpoint)(engine.NewHandle(engine.Endpoint{Engine: db.engines.Calls, Name: name}))
}

// Endpoints describes every endpoint that has calls in progress, in the order of their
// names.
func (db *DB) Endpoints(ctx context.Context) ([]rpc.EndpointInfo, error) {
	info, err := db.callsInfo(ctx)
	return info.Endpoints, err
}

func (db *DB) callsInfo(ctx context.Context) (rpc.Info, error) {
	info, err := db.engines.Calls.Info(ctx)
	endpoints := engine.ConvertAll(info.Endpoints, func(e engine.EndpointInfo) rpc.EndpointInfo { return rpc.EndpointInfo(e) })
	var workers []rpc.WorkerInfo
	for _, w := range info.Workers {
		workers = append(workers, rpc.WorkerInfo(w))
	}
	slices.SortFunc(workers, func(a, b rpc.WorkerInfo) int {
		return cmp.Or(cmp.Compare(a.Endpoint, b.Endpoint), a.Since.Compare(b.Since))
	})
	return rpc.Info{Endpoints: endpoints, Streams: info.Streams, Workers: workers}, err
}
