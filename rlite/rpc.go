package rlite

import (
	"errors"

	"github.com/rlitego/rlite-go/rlite/rpc"
)

// Endpoint returns the endpoint with a name, to call or to serve. It needs no creating.
func (db *DB) Endpoint(name string) *rpc.Endpoint { return rpc.NewEndpoint(db.calls, name) }

// WithStreamStore sets where the bodies of calls are kept. Callers and workers must
// choose the same. The default is hidden files beside the database; Redis has none.
func WithStreamStore(streams rpc.StreamStore) Option {
	return Option{func(c *config) error {
		if c.streams = streams; streams == nil || streams.Name() == "" {
			return errors.New("the stream store is nil, or has no name")
		}
		return nil
	}}
}
