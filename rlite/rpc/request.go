package rpc

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
)

// A Request has been collected, and no other worker will get it. Its caller waits
// until Respond or Fail, or until this process dies or closes the database.
type Request struct {
	Content

	endpoint *Endpoint
	ctx      requestContext
	answered atomic.Bool
}

// Collect waits for the endpoint's oldest request, until ctx ends.
func (e *Endpoint) Collect(ctx context.Context) (*Request, error) {
	defer e.listWhileIdle(ctx)()
	return e.collect(ctx, context.WithoutCancel(ctx), true)
}

// idleDelay is how long a Collect waits before it is listed as a worker. A busy one is spared that work.
const idleDelay = 100 * time.Millisecond

// listWhileIdle lists a worker from idleDelay on, until stop is called.
func (e *Endpoint) listWhileIdle(ctx context.Context) (stop func()) {
	waiting, cancel := context.WithCancel(ctx)
	timer := time.AfterFunc(idleDelay, func() {
		if remove, err := e.state().Engine.AddWorker(waiting, e.state().Name, 1); err == nil {
			<-waiting.Done()
			remove()
		}
	})
	return func() {
		timer.Stop()
		cancel()
	}
}

// TryCollect is Collect, but returns [ErrNoRequest] rather than wait.
func (e *Endpoint) TryCollect(ctx context.Context) (*Request, error) {
	return e.collect(ctx, context.WithoutCancel(ctx), false)
}

// collect returns a request whose context is a child of parent.
func (e *Endpoint) collect(ctx, parent context.Context, wait bool) (*Request, error) {
	if err := e.state().Engine.Limits().CheckName(e.state().Name); err != nil {
		return nil, e.wrap(err)
	}
	claim, request, err := e.state().Engine.Collect(ctx, e.state().Name, wait)
	if err != nil {
		return nil, e.wrap(err)
	}
	return &Request{Content: fromEnvelope(parent, e.state(), request, false), endpoint: e, ctx: requestContext{parent: parent, claim: claim}}, nil
}

func (e *Endpoint) wrap(err error) error { return engine.WrapError("endpoint", e.state().Name, err) }

// Context returns a context that ends when the caller cancels or dies, with
// [ErrCallerGone] as its [context.Cause], and also when the database is closed or
// lost or the request is answered. It has the values of the context given to Collect.
func (r *Request) Context() context.Context { return &r.ctx }

// Respond answers the request. If the caller is gone, the response is ignored and
// that is no error. If the response is refused, or its body cannot be stored, the
// caller gets the error's text as a [HandlerError]. After rlite.ErrBusy the response
// follows as soon as it can. Answering again gives [ErrFinished].
func (r *Request) Respond(ctx context.Context, response Message) error {
	if r.answered.Swap(true) {
		response.closeBody()
		return r.endpoint.wrap(ErrFinished)
	}
	envelope, err := r.toEnvelope(ctx, response)
	if err == nil {
		return r.finish(ctx, envelope)
	}
	if errors.Is(context.Cause(&r.ctx), ErrCallerGone) {
		return r.finish(ctx, engine.Failure(engine.Failed, err.Error()))
	}
	return errors.Join(r.endpoint.wrap(err), r.finish(ctx, engine.Failure(engine.Failed, err.Error())))
}

// Fail answers the request with an error, which the caller gets as a [HandlerError].
func (r *Request) Fail(ctx context.Context, cause error) error {
	if r.answered.Swap(true) {
		return r.endpoint.wrap(ErrFinished)
	}
	return r.finish(ctx, engine.Failure(engine.Failed, fmt.Sprint(cause)))
}

// toEnvelope stores the response's body, unless the request's context ends first.
func (r *Request) toEnvelope(ctx context.Context, response Message) (engine.Envelope, error) {
	if response.hasStreams() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(&r.ctx, cancel)()
	}
	return response.toEnvelope(ctx, r.endpoint.state().Engine)
}

func (r *Request) finish(ctx context.Context, response engine.Envelope) error {
	r.ctx.end()
	_ = r.Content.Close() //nolint:staticcheck // it is not the request that is closed
	return r.endpoint.wrap(r.ctx.claim.Respond(ctx, response))
}

// A requestContext starts to watch the caller only when someone first asks whether it
// has ended, so that a handler which never asks costs no goroutine.
type requestContext struct {
	parent context.Context
	claim  engine.Claim

	mu      sync.Mutex // guards the fields below
	watched context.Context
	cancel  context.CancelCauseFunc
	ended   bool
}

func (c *requestContext) watch() context.Context {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.watched == nil {
		c.watched, c.cancel = context.WithCancelCause(c.parent)
		if c.ended {
			c.cancel(nil)
		} else {
			go func() { c.cancel(c.claim.Watch(c.watched)) }()
		}
	}
	return c.watched
}

func (c *requestContext) end() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ended = true; c.cancel != nil {
		c.cancel(nil)
	}
}

func (c *requestContext) Deadline() (time.Time, bool) { return time.Time{}, false }
func (c *requestContext) Done() <-chan struct{}       { return c.watch().Done() }
func (c *requestContext) Err() error                  { return c.watch().Err() }

// Value is also how package context finds the cause, after Done or Err.
func (c *requestContext) Value(key any) any {
	c.mu.Lock()
	source := c.watched
	c.mu.Unlock()
	if source == nil {
		source = c.parent
	}
	return source.Value(key)
}
