package rpc_test

import (
	"context"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// fullOnce is an engine whose disk is full at the first Collect.
type fullOnce struct {
	engine.Calls
	failed atomic.Bool
}

func (e *fullOnce) Collect(ctx context.Context, endpoint string, wait bool) (engine.Claim, engine.Envelope, error) {
	if !e.failed.Swap(true) {
		return nil, engine.Envelope{}, syscall.ENOSPC
	}
	return e.Calls.Collect(ctx, endpoint, wait)
}

func TestServeOutlastsAFullDisk(t *testing.T) {
	t.Parallel()
	ctx, stop := context.WithCancel(dbtest.Context(t))
	endpoint := dbtest.New(t).Endpoint("echo")
	state := (*engine.Handle[engine.Endpoint])(endpoint).Value()
	state.Engine = &fullOnce{Calls: state.Engine}
	served := make(chan error, 1)
	go func() {
		defer stop()
		served <- endpoint.Serve(ctx, func(context.Context, rpc.Content) (rpc.Message, error) { return rpc.Message{}, nil })
	}()
	if _, err := endpoint.Call(ctx, nil); err != nil {
		t.Error(err)
	}
	stop()
	dbtest.OK(<-served)
}
