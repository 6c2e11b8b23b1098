// Package otel carries an OpenTelemetry trace from a publisher to its workers, and across a call.
//
// A [Tracer] has a method for each way to send, which records a span and writes its context into the
// message's headers, and one for each way to receive, which continues the trace from them. The
// spans follow OpenTelemetry's conventions for messaging.
//
// Headers reach durable subscriptions, logs and endpoints. A plain subscriber and a queue get none,
// so a trace does not reach them.
package otel

import (
	"context"
	"errors"
	"maps"
	"strings"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"
	"go.opentelemetry.io/otel/trace"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// ScopeName is the instrumentation scope of the spans.
const ScopeName = "github.com/rlitego/rlite-go/rlite/otel"

// The attributes for which the conventions have no name.
const (
	AttemptKey = attribute.Key("messaging.rlite.delivery.attempt") // from 1
	LogKey     = attribute.Key("messaging.rlite.log.name")
)

// A Tracer records the spans of messages and calls. Get one from [New]. It is safe for concurrent
// use, and works with any number of databases.
type Tracer struct {
	spans      trace.Tracer
	propagator propagation.TextMapPropagator // nil for the global one
	template   func(name string) string      // may be nil
}

// An Option configures a [Tracer]. One that is given nil keeps the default.
type Option struct{ apply func(*Tracer) }

// WithTracerProvider sets where spans go. The default is the global provider.
func WithTracerProvider(provider trace.TracerProvider) Option {
	return Option{func(t *Tracer) {
		if provider != nil {
			t.spans = provider.Tracer(ScopeName, trace.WithSchemaURL(semconv.SchemaURL))
		}
	}}
}

// WithPropagator sets how a context is written to headers and read from them. The default is the
// global propagator or, while the program has set none, W3C Trace Context.
func WithPropagator(propagator propagation.TextMapPropagator) Option {
	return Option{func(t *Tracer) { t.propagator = propagator }}
}

// WithTemplate keeps the span names few where channels or endpoints have ids in their names. template
// maps a name such as "user.42" to one such as "user.{id}", which then stands in the span's name.
// If it returns "", or by default, the name itself does.
func WithTemplate(template func(name string) string) Option {
	return Option{func(t *Tracer) { t.template = template }}
}

// New returns a Tracer.
func New(options ...Option) *Tracer {
	t := new(Tracer)
	WithTracerProvider(otel.GetTracerProvider()).apply(t)
	for _, option := range options {
		if option.apply != nil {
			option.apply(t)
		}
	}
	return t
}

// Inject returns headers with the trace context of ctx in place of any that they had. It is for
// messages that a Tracer does not send itself, such as those of an [rlite.Batch]. It does not change
// the map that it is given.
//
// Tracing never makes a send fail: if the context would take the headers past their limits, Inject
// returns them as they are, and says so in an event on the current span.
func (t *Tracer) Inject(ctx context.Context, headers map[string]string) map[string]string {
	propagator, carrier := t.currentPropagator(), propagation.MapCarrier{}
	if propagator.Inject(ctx, carrier); len(carrier) == 0 {
		return headers
	}
	merged := make(map[string]string, len(headers)+len(carrier))
	maps.Copy(merged, headers)
	for _, name := range propagator.Fields() {
		delete(merged, name) // a forwarded message may have the state of another trace
	}
	maps.Copy(merged, carrier)
	size := 0
	for name, value := range merged {
		size += len(name) + len(value)
	}
	if len(merged) > pubsub.MaxHeaders || size > pubsub.MaxHeaderBytes {
		trace.SpanFromContext(ctx).AddEvent("the headers have no room for the trace context")
		return headers
	}
	return merged
}

// Extract returns ctx with the trace context that headers carry, if they carry a valid one.
func (t *Tracer) Extract(ctx context.Context, headers map[string]string) context.Context {
	return t.currentPropagator().Extract(ctx, propagation.MapCarrier(headers))
}

func (t *Tracer) currentPropagator() propagation.TextMapPropagator {
	if t.propagator != nil {
		return t.propagator
	} else if global := otel.GetTextMapPropagator(); len(global.Fields()) > 0 {
		return global
	}
	return propagation.TraceContext{}
}

// An operation is a kind of span.
type operation struct {
	name     string
	category attribute.KeyValue // messaging.operation.type
	kind     trace.SpanKind
}

var (
	sendMessage    = operation{"send", semconv.MessagingOperationTypeSend, trace.SpanKindProducer}
	processMessage = operation{"process", semconv.MessagingOperationTypeProcess, trace.SpanKindConsumer}
	sendRequest    = operation{"call", semconv.MessagingOperationTypeSend, trace.SpanKindClient}
	processRequest = operation{"process", semconv.MessagingOperationTypeProcess, trace.SpanKindServer}
)

// start begins a span. destination is a channel or an endpoint, or empty for a batch that has several.
func (t *Tracer) start(ctx context.Context, op operation, destination string, links []trace.Link, attributes ...attribute.KeyValue) (context.Context, trace.Span) {
	attributes = append(attributes, semconv.MessagingSystemNameKey.String("rlite"), semconv.MessagingOperationName(op.name), op.category)
	name := op.name
	if destination != "" {
		shown := text(destination)
		attributes = append(attributes, semconv.MessagingDestinationName(shown))
		if t.template != nil {
			if template := t.template(destination); template != "" {
				shown = text(template)
				attributes = append(attributes, semconv.MessagingDestinationTemplate(shown))
			}
		}
		name += " " + shown
	}
	return t.spans.Start(ctx, name, trace.WithSpanKind(op.kind), trace.WithLinks(links...), trace.WithAttributes(attributes...))
}

// resume begins a span as a child of the one that headers name. The span has links to that one, and
// to the one that was current in ctx.
func (t *Tracer) resume(ctx context.Context, op operation, destination string, headers map[string]string, attributes ...attribute.KeyValue) (context.Context, trace.Span) {
	ambient := trace.SpanContextFromContext(ctx)
	ctx = t.Extract(ctx, headers)
	var links []trace.Link
	if sender := trace.SpanContextFromContext(ctx); !sender.Equal(ambient) {
		links = append(links, trace.Link{SpanContext: sender})
		if ambient.IsValid() {
			links = append(links, trace.Link{SpanContext: ambient})
		}
	}
	return t.start(ctx, op, destination, links, attributes...)
}

var (
	errNoHandler = errors.New("the handler is nil")
	errPanic     = errors.New("the handler panicked or ended its goroutine")
)

// End ends a span, and marks it as failed unless err is nil.
func End(span trace.Span, err error) {
	if err != nil {
		span.SetAttributes(errorType(err))
		span.SetStatus(codes.Error, text(err.Error()))
	}
	span.End()
}

// errorTypes are the values of error.type. The first that matches counts.
var errorTypes = []struct {
	err  error
	name string
}{
	{errPanic, "panic"},
	{pubsub.ErrPermanent, "permanent"},
	{pubsub.ErrFull, "full"},
	{rpc.ErrHandler, "handler_failed"},
	{rpc.ErrNotCollected, "not_collected"},
	{rpc.ErrWorkerDied, "worker_died"},
	{rlite.ErrMessageTooLarge, "too_large"},
	{rlite.ErrBusy, "busy"},
	{rlite.ErrClosed, "closed"},
	{context.DeadlineExceeded, "timeout"},
	{context.Canceled, "canceled"},
}

func errorType(err error) attribute.KeyValue {
	for _, known := range errorTypes {
		if errors.Is(err, known.err) {
			return semconv.ErrorTypeKey.String(known.name)
		}
	}
	return semconv.ErrorType(err)
}

// text makes any bytes fit for a span. An exporter loses a whole batch over a string that is not UTF-8.
func text(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }
