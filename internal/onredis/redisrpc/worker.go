package redisrpc

import (
	"context"
	"errors"
	"fmt"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

var errWorkerSilent = fmt.Errorf("%w: it took this worker for dead, having had no heartbeat", rpc.ErrCallerGone)

// callClaim is the [engine.Claim] on Redis.
type callClaim struct {
	engine   *Engine
	id, call string
}

// Collect claims the oldest request of an endpoint.
func (e *Engine) Collect(ctx context.Context, endpoint string, wait bool) (engine.Claim, engine.Envelope, error) {
	endCall, err := e.BeginCall(ctx)
	if err != nil {
		return nil, engine.Envelope{}, err
	}
	defer endCall()
	e.start()
	cl := &callClaim{engine: e, id: core.NewID()}
	var v core.OpReply
	err = e.Await(ctx, e.Channel("rpc", "request", endpoint), func() (done bool, err error) {
		for again := true; again; again = v.Status() == "again" {
			v, err = e.run(ctx, "collect", cl.id, endpoint)
		}
		return v.Status() == "collected" || !wait, err
	})
	if errors.Is(err, core.ErrUnavailable) { // a request may be in a reply that never came
		e.StartCleanup(cl.unclaim)
	}
	if err != nil {
		return nil, engine.Envelope{}, err
	}
	if v.Status() != "collected" {
		return nil, engine.Envelope{}, rpc.ErrNoRequest
	}
	cl.call = v.Text(1)
	if err := e.Check(context.Background()); err != nil {
		_ = cl.unclaim()
		return nil, engine.Envelope{}, err
	}
	if err := e.startHeartbeats(cl.heartbeatKey(), heartbeatEntry{cl.call, cl.fail}); err != nil {
		return nil, engine.Envelope{}, err
	}
	return cl, parseEnvelope(v), nil
}

func (cl *callClaim) heartbeatKey() heartbeatKey { return heartbeatKey{asWorker, cl.id} }

// unclaim puts back a request that no handler has seen.
func (cl *callClaim) unclaim() error {
	_, err := cl.engine.run(cl.engine.CleanupCtx, "unclaim", cl.id)
	return err
}

// fail ends the call with ErrWorkerDied now, without waiting for missed heartbeats.
func (cl *callClaim) fail() {
	cl.engine.stopHeartbeats(cl.heartbeatKey())
	_, _ = cl.engine.run(cl.engine.CleanupCtx, "fail", cl.call, cl.id)
}

func (cl *callClaim) Watch(ctx context.Context) error {
	e := cl.engine
	return e.OrClosed(e.Await(ctx, e.Channel("rpc", "cancel", cl.call), func() (bool, error) {
		switch v, err := e.run(ctx, "poll", cl.call); {
		case err != nil, v.Status() == "running":
			return false, err
		case v.Status() == "lost":
			return true, errCallLost
		case v.Status() == "died":
			return true, errWorkerSilent
		}
		return true, rpc.ErrCallerGone
	}))
}

func (cl *callClaim) Respond(ctx context.Context, response engine.Envelope) error {
	e := cl.engine
	endCall, err := e.BeginCall(context.Background())
	if err != nil { // Close has failed the call and removed the body, or is about to
		return err
	}
	defer endCall()
	// The worker stops its heartbeats for the body. The row's current deadline protects the
	// body until the caller's heartbeats take over.
	row, payload := streamRow(e.stopHeartbeats(heartbeatKey{asStreamOwner, response.Stream})), string(response.Payload)
	sending := e.StartCleanup(func() error {
		defer e.stopHeartbeats(cl.heartbeatKey())
		v, err := e.run(e.CleanupCtx, "respond", cl.call, cl.id, int(response.Outcome), payload, response.Stream, response.Size, string(row), string(response.Headers))
		if err != nil && !errors.Is(err, core.ErrUnavailable) { // a server that refuses the response may still accept a short error
			_, _ = e.run(e.CleanupCtx, "respond", cl.call, cl.id, int(engine.Failed), "send the response: "+err.Error(), "", 0, "", "")
		}
		if row != "" && v.Status() == "unwanted" {
			e.discard(row)
		}
		return err
	})
	select {
	case <-sending.Done:
		return sending.Err
	case <-ctx.Done():
		return sending.WaitBriefly()
	}
}
