package rlite

import (
	"context"

	"github.com/rlitego/rlite-go/internal/backend"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// Endpoint returns the endpoint with a name, to call or to serve. It needs no creating.
func (db *DB) Endpoint(name string) *rpc.Endpoint { return backend.NewEndpoint(db.engines.Calls, name) }

// Endpoints describes every endpoint that has calls in progress, in the order of their
// names.
func (db *DB) Endpoints(ctx context.Context) ([]rpc.EndpointInfo, error) {
	info, err := db.engines.Calls.Info(ctx)
	return info.Endpoints, err
}
