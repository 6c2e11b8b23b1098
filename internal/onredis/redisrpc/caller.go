package redisrpc

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onredis/core"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// callFailures are the states in which a call has ended without a response.
var callFailures = map[string]error{
	"lost":      errCallLost,
	"expired":   rpc.ErrNotCollected,
	"dropped":   rpc.ErrResponseExpired,
	"died":      rpc.ErrWorkerDied,
	"withdrawn": context.Canceled,
	"cancelled": context.Canceled,
	"abandoned": fmt.Errorf("%w: this process sent no heartbeat for too long", rpc.ErrCallerGone),
}

// pendingCall is the [engine.Pending] on Redis.
type pendingCall struct {
	engine       *Engine
	id, endpoint string
	request      engine.Envelope
	pickup, ttl  time.Duration
	stored       bool // the request is in Redis, and may be queued

	active     context.Context // ends when the call is withdrawn
	deactivate context.CancelFunc

	ending     sync.Once // run by accept or by Withdraw, whichever is first
	withdrawal *core.CleanupTask
	neverRan   bool // the withdrawal found that no worker had collected the call
}

// NewCall returns a call that has not been sent yet.
func (e *Engine) NewCall(endpoint string, request engine.Envelope, config engine.CallConfig) engine.Pending {
	p := &pendingCall{engine: e, id: core.NewID(), endpoint: endpoint, request: request, pickup: config.Pickup, ttl: config.ResponseTTL}
	p.active, p.deactivate = context.WithCancel(context.Background())
	return p
}

func (p *pendingCall) heartbeatKey() heartbeatKey { return heartbeatKey{asCaller, p.id} }

func (p *pendingCall) Send(ctx context.Context) error {
	e := p.engine
	endCall, err := e.BeginCall(ctx)
	if err != nil {
		return err
	}
	defer endCall()
	prepared, err := e.run(ctx, "prepare", p.id, p.endpoint, p.request.Payload, p.request.Stream, p.request.Size, string(p.request.Headers))
	if err != nil {
		return err
	}
	p.stored, p.request = true, engine.Envelope{}
	if err := e.startHeartbeats(p.heartbeatKey(), heartbeatEntry{p.id, func() { p.Withdraw() }}); err != nil {
		return err
	}
	v, err := e.run(ctx, "enqueue", p.id, prepared.Text(1), (p.pickup + time.Millisecond - 1).Milliseconds(), (p.ttl + time.Millisecond - 1).Milliseconds())
	if err != nil {
		return err
	}
	return callFailures[v.Status()]
}

func (p *pendingCall) Wait(ctx context.Context) (engine.Envelope, error) {
	e := p.engine
	if !p.stored {
		if err := p.Send(ctx); err != nil {
			return engine.Envelope{}, err
		}
	}
	ctx, cancel := core.WithCancelOn(ctx, p.active)
	defer cancel()
	// Waiting before the first poll is safe: the channel is new, so the confirmation of its
	// subscription ends the first wait.
	changes := e.Watch(e.Channel("rpc", "response", p.id))
	defer changes.Close()
	for pause := p.pickup; ; {
		if err := changes.Wait(ctx, min(pause, core.PollInterval)); err != nil {
			return engine.Envelope{}, e.OrClosed(err)
		}
		v, err := e.run(ctx, "poll", p.id, true)
		if err == nil {
			err = callFailures[v.Status()]
		}
		if err != nil {
			return engine.Envelope{}, e.OrClosed(err)
		}
		if v.Status() == "answered" {
			return p.accept(v)
		}
		pause = v.Duration(1)
	}
}

// accept ends the call with its response, unless a withdrawal has come first.
func (p *pendingCall) accept(v core.OpReply) (engine.Envelope, error) {
	e, err := p.engine, context.Canceled
	p.ending.Do(func() {
		if err = nil; v.Text(6) != "" {
			err = e.ownStream(streamRow(v.Text(6)))
		}
		e.stopHeartbeats(p.heartbeatKey())
		e.StartCleanup(func() error {
			_, err := e.run(e.CleanupCtx, "forget", p.id)
			return err
		})
	})
	if err != nil {
		return engine.Envelope{}, e.OrClosed(err)
	}
	return parseEnvelope(v), nil
}

// Withdraw may be called again, since Close calls it too.
func (p *pendingCall) Withdraw() (mayHaveRun bool) {
	if !p.stored {
		return false
	}
	p.deactivate()
	p.ending.Do(func() { p.withdrawal = p.engine.StartCleanup(p.withdraw) })
	return p.withdrawal == nil || p.withdrawal.WaitBriefly() != nil || !p.neverRan
}

func (p *pendingCall) withdraw() error {
	e := p.engine
	e.stopHeartbeats(p.heartbeatKey()) // if Redis cannot be told, the missing heartbeats end the call
	v, err := e.run(e.CleanupCtx, "withdraw", p.id)
	p.neverRan = v.Status() == "withdrawn" || v.Status() == "expired"
	if row := streamRow(v.Text(1)); row != "" {
		e.discard(row)
	}
	return err
}
