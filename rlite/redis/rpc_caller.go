package redis

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// callFailures are the states in which a call has ended without a response.
var callFailures = map[string]error{
	"lost":      errCallLost,
	"expired":   rpc.ErrNotCollected,
	"died":      rpc.ErrWorkerDied,
	"withdrawn": context.Canceled,
	"cancelled": context.Canceled,
	"abandoned": fmt.Errorf("%w: this process sent no heartbeat for too long", rpc.ErrCallerGone),
}

// pendingCall is the [engine.Pending] on Redis.
type pendingCall struct {
	engine       *callEngine
	id, endpoint string
	request      engine.Envelope
	pickup       time.Duration
	stored       bool // in Redis, and so perhaps queued

	active     context.Context // ends with the withdrawal
	deactivate context.CancelFunc

	ending     sync.Once // by the response or by the withdrawal
	withdrawal *cleanupTask
	neverRan   bool // the withdrawal's finding
}

func (e *callEngine) NewCall(endpoint string, request engine.Envelope, pickup time.Duration) engine.Pending {
	p := &pendingCall{engine: e, id: newID(), endpoint: endpoint, request: request, pickup: pickup}
	p.active, p.deactivate = context.WithCancel(context.Background())
	return p
}

func (p *pendingCall) heartbeatKey() heartbeatKey { return heartbeatKey{asCaller, p.id} }

func (p *pendingCall) Send(ctx context.Context) error {
	e := p.engine
	endCall, err := e.beginCall(ctx)
	if err != nil {
		return err
	}
	defer endCall()
	prepared, err := e.run(ctx, "prepare", p.id, p.endpoint, p.request.Payload, p.request.Stream, p.request.Size)
	if err != nil {
		return err
	}
	p.stored, p.request = true, engine.Envelope{}
	if err := e.startHeartbeats(p.heartbeatKey(), heartbeatEntry{p.id, func() { p.Withdraw() }}); err != nil {
		return err
	}
	v, err := e.run(ctx, "enqueue", p.id, prepared.text(1), (p.pickup + time.Millisecond - 1).Milliseconds())
	if err != nil {
		return err
	}
	return callFailures[v.status()]
}

func (p *pendingCall) Wait(ctx context.Context) (engine.Envelope, error) {
	e := p.engine
	if !p.stored {
		if err := p.Send(ctx); err != nil {
			return engine.Envelope{}, err
		}
	}
	ctx, cancel := withCancelOn(ctx, p.active)
	defer cancel()
	// The channel is this call's alone, so the first pulse is the subscription's own.
	changes := e.watch(e.channel("rpc", "response", p.id))
	defer changes.close()
	for pause := p.pickup; ; {
		if err := changes.wait(ctx, min(pause, pollInterval)); err != nil {
			return engine.Envelope{}, e.orClosed(err)
		}
		v, err := e.run(ctx, "look", p.id)
		if err == nil {
			err = callFailures[v.status()]
		}
		if err != nil {
			return engine.Envelope{}, e.orClosed(err)
		}
		if v.status() == "answered" {
			return p.accept(v)
		}
		pause = v.duration(1)
	}
}

// accept ends the call with its response, unless a withdrawal has come first.
func (p *pendingCall) accept(v opReply) (engine.Envelope, error) {
	e, err := p.engine, context.Canceled
	p.ending.Do(func() {
		if err = nil; v.text(6) != "" {
			err = e.ownStream(streamRow(v.text(6)))
		}
		e.stopHeartbeats(p.heartbeatKey())
		e.startCleanup(func() error {
			_, err := e.run(e.cleanupCtx, "forget", p.id)
			return err
		})
	})
	if err != nil {
		return engine.Envelope{}, e.orClosed(err)
	}
	return v.envelope(), nil
}

// Withdraw may be called again, since Close calls it too.
func (p *pendingCall) Withdraw() (mayHaveRun bool) {
	if !p.stored {
		return false
	}
	p.deactivate()
	p.ending.Do(func() { p.withdrawal = p.engine.startCleanup(p.withdraw) })
	return p.withdrawal == nil || p.withdrawal.waitBriefly() != nil || !p.neverRan
}

func (p *pendingCall) withdraw() error {
	e := p.engine
	e.stopHeartbeats(p.heartbeatKey()) // if Redis cannot be told, the silence tells it
	v, err := e.run(e.cleanupCtx, "withdraw", p.id)
	p.neverRan = v.status() == "withdrawn" || v.status() == "expired"
	if row := streamRow(v.text(1)); row != "" {
		e.discard(row)
	}
	return err
}
