package rpc

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// An Endpoint is a name that callers send requests to and workers serve. It needs no
// creating, and a request may be sent before any worker exists. It is safe for
// concurrent use.
type Endpoint engine.Handle[engine.Endpoint]

func (e *Endpoint) state() *engine.Endpoint { return (*engine.Handle[engine.Endpoint])(e).Value() }

// Name returns the name.
func (e *Endpoint) Name() string { return e.state().Name }

// Call sends payload and waits for the response. If ctx ends first, the request is
// withdrawn, or its handler's context ends. A body in the response is read and put
// after its payload, within the message limit; [Endpoint.Do] has no such limit.
func (e *Endpoint) Call(ctx context.Context, payload []byte, options ...CallOption) ([]byte, error) {
	response, err := e.Do(ctx, Message{Payload: payload}, options...)
	if err != nil {
		return response.Payload, err
	}
	defer response.Close()
	if len(response.Attachments) > 0 {
		return nil, &Error{e.state().Name, true, errors.New("the response has attachments; receive them with Do")}
	}
	if response.Body == nil {
		return response.Payload, nil
	}
	size, limit := int64(len(response.Payload))+response.Body.Size(), e.state().Engine.Limits().MaxMessage
	if size > int64(limit) {
		return nil, &Error{e.state().Name, true, fmt.Errorf("%w: the response has %d bytes, and the limit is %d; stream it with Do", store.ErrTooLarge, size, limit)}
	}
	all := bytes.NewBuffer(make([]byte, 0, size+bytes.MinRead))
	if _, err := all.ReadFrom(response.Reader()); err != nil {
		return nil, &Error{e.state().Name, true, err}
	}
	return all.Bytes(), nil
}

// Do is Call for messages that may have bodies or attachments. Close the response.
func (e *Endpoint) Do(ctx context.Context, request Message, options ...CallOption) (Content, error) {
	call, err := e.prepare(ctx, request, options)
	if err != nil {
		return Content{}, err
	}
	return call.Wait(ctx)
}

// Send queues a request and returns at once. ctx bounds only the sending. The call
// lasts until [Call.Wait] or [Call.Cancel], one of which must follow.
func (e *Endpoint) Send(ctx context.Context, request Message, options ...CallOption) (*Call, error) {
	call, err := e.prepare(ctx, request, options)
	if err != nil {
		return nil, err
	}
	if err := call.pending.Send(ctx); err != nil {
		return nil, call.fail(err)
	}
	return call, nil
}

func (e *Endpoint) prepare(ctx context.Context, request Message, options []CallOption) (*Call, error) {
	config, err := configureCall(options)
	if err = cmp.Or(err, e.state().Engine.Limits().CheckName(e.state().Name)); err != nil {
		request.closeBody()
		return nil, &Error{Endpoint: e.state().Name, Err: err}
	}
	envelope, err := request.toEnvelope(ctx, e.state().Engine)
	if err != nil {
		return nil, &Error{Endpoint: e.state().Name, Err: err}
	}
	return &Call{endpoint: e, pending: e.state().Engine.NewCall(e.state().Name, envelope, engine.CallConfig(config)), stream: envelope.Stream}, nil
}

// A Call is a request that has been sent. It is safe for concurrent use.
type Call struct {
	endpoint *Endpoint
	pending  engine.Pending
	stream   string // the request's body
	waited   atomic.Bool

	ending     sync.Once
	mayHaveRun bool // set when the call ends
}

// Wait waits for the response, and can be called once. If ctx ends first, it cancels
// the call. Close the response.
func (c *Call) Wait(ctx context.Context) (Content, error) {
	if c.waited.Swap(true) {
		return Content{}, &Error{c.endpoint.state().Name, true, ErrFinished}
	}
	response, err := c.pending.Wait(ctx)
	if err != nil {
		return Content{}, c.fail(err)
	}
	c.end(true)
	if response.Outcome != engine.Succeeded {
		return Content{}, c.fail(&HandlerError{Message: string(response.Payload), Panicked: response.Outcome == engine.Panicked})
	}
	return fromEnvelope(ctx, c.endpoint.state(), response, true), nil
}

// Cancel withdraws the request, or ends its handler's context, or drops a response that
// Wait has not returned. Wait then returns [context.Canceled]. Cancel reports whether
// the request may have run, and does nothing more once the call has ended.
func (c *Call) Cancel() (mayHaveRun bool) {
	c.end(false)
	return c.mayHaveRun
}

func (c *Call) fail(err error) error { return &Error{c.endpoint.state().Name, c.Cancel(), err} }

func (c *Call) end(answered bool) {
	c.ending.Do(func() {
		c.mayHaveRun = answered || c.pending.Withdraw()
		if c.stream != "" {
			c.endpoint.state().Engine.RemoveStream(c.stream)
		}
	})
}
