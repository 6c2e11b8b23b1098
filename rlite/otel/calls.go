package otel

import (
	"context"

	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"
	"go.opentelemetry.io/otel/trace"

	"github.com/rlitego/rlite-go/rlite/rpc"
)

// Do is [rpc.Endpoint.Do] in a client span named "call ENDPOINT". The span ends when the response
// has arrived, before its body is read.
func (t *Tracer) Do(ctx context.Context, endpoint *rpc.Endpoint, request rpc.Message, options ...rpc.CallOption) (rpc.Content, error) {
	ctx, span := t.start(ctx, sendRequest, endpoint.Name(), nil, semconv.MessagingMessageBodySize(len(request.Payload)))
	request.Headers = t.Inject(ctx, request.Headers)
	response, err := endpoint.Do(ctx, request, options...)
	End(span, err)
	return response, err
}

// ServeCalls is [rpc.Endpoint.Serve], with each request in a span from [Tracer.StartRequest].
func (t *Tracer) ServeCalls(ctx context.Context, endpoint *rpc.Endpoint, handler rpc.Handler, options ...rpc.ServeOption) error {
	if handler == nil {
		return errNoHandler
	}
	return endpoint.Serve(ctx, func(ctx context.Context, request rpc.Content) (_ rpc.Message, err error) {
		ctx, span := t.StartRequest(ctx, endpoint, request)
		defer func() { End(span, err) }()
		err = errPanic // unless the handler returns
		return handler(ctx, request)
	}, options...)
}

// StartRequest begins a server span named "process ENDPOINT", as a child of the caller's span. It is
// for a worker that collects requests itself, and that must then call [End].
func (t *Tracer) StartRequest(ctx context.Context, endpoint *rpc.Endpoint, request rpc.Content) (context.Context, trace.Span) {
	return t.resume(ctx, processRequest, endpoint.Name(), request.Headers, semconv.MessagingMessageBodySize(len(request.Payload)))
}
