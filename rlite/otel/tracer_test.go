package otel_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"strconv"
	"strings"
	"testing"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/baggage"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	rliteotel "github.com/rlitego/rlite-go/rlite/otel"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// A fixture has a database in which the durable subscription "worker" collects every channel.
type fixture struct {
	ctx      context.Context
	db       *rlite.DB
	worker   *pubsub.Durable
	tracer   *rliteotel.Tracer
	app      trace.Tracer // for the application's own spans
	recorder *tracetest.SpanRecorder
}

func newFixture(t *testing.T, options ...rliteotel.Option) *fixture {
	f := &fixture{ctx: dbtest.Context(t), db: dbtest.New(t, rlite.WithLogger(slog.New(slog.DiscardHandler))), recorder: tracetest.NewSpanRecorder()}
	provider := sdk.NewTracerProvider(sdk.WithSpanProcessor(f.recorder))
	f.tracer, f.app = rliteotel.New(append(options, rliteotel.WithTracerProvider(provider))...), provider.Tracer("app")
	f.worker = f.db.Durable("worker")
	dbtest.OK(f.worker.Create(f.ctx, pubsub.WithPatterns("*")))
	return f
}

func (f *fixture) take() pubsub.Delivery {
	member := dbtest.Must(f.worker.Join(f.ctx))
	defer member.Close()
	job := dbtest.Must(member.TryReceive(f.ctx))
	dbtest.OK(job.Ack(f.ctx))
	return job
}

func attributes(span sdk.ReadOnlySpan) map[string]string {
	all := map[string]string{}
	for _, a := range span.Attributes() {
		all[string(a.Key)] = fmt.Sprint(a.Value.AsInterface())
	}
	return all
}

// wantSpan checks a span's name, kind and parent, and all its attributes beside the system's name.
func wantSpan(t *testing.T, span sdk.ReadOnlySpan, name string, kind trace.SpanKind, parent trace.SpanContext, want map[string]string) {
	t.Helper()
	if span.Name() != name || span.SpanKind() != kind {
		t.Errorf("got the %s span %q, want the %s span %q", span.SpanKind(), span.Name(), kind, name)
	}
	if got := span.Parent(); got.TraceID() != parent.TraceID() || got.SpanID() != parent.SpanID() {
		t.Errorf("%s has the parent %s, want %s", name, got.SpanID(), parent.SpanID())
	}
	want["messaging.system.name"] = "rlite"
	if got := attributes(span); !maps.Equal(got, want) {
		t.Errorf("%s has the attributes\n%v, want\n%v", name, got, want)
	}
}

func wantFailure(t *testing.T, span sdk.ReadOnlySpan, errorType string) {
	t.Helper()
	if got := attributes(span)["error.type"]; got != errorType || (span.Status().Code == codes.Error) != (errorType != "") {
		t.Errorf("%s has the status %v and the error type %q, want the type %q", span.Name(), span.Status(), got, errorType)
	}
}

func TestTraceReachesAWorker(t *testing.T) {
	f := newFixture(t)
	ctx, request := f.app.Start(f.ctx, "request")
	headers := map[string]string{"tenant": "7"}
	if n := dbtest.Must(f.tracer.Send(ctx, f.db, pubsub.Publication{Channel: "orders", Payload: []byte("lamp"), Headers: headers})); n != 1 || len(headers) != 1 {
		t.Errorf("%d deliveries, and the caller's headers are now %v", n, headers)
	}

	ctx, loop := f.app.Start(f.ctx, "loop")
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var job pubsub.Delivery
	var current trace.SpanContext
	dbtest.OK(f.tracer.Serve(ctx, dbtest.Open(t, f.db.Path()).Durable("worker"), func(ctx context.Context, d pubsub.Delivery) error {
		job, current = d, trace.SpanContextFromContext(ctx)
		stop()
		return nil
	}))

	send, process := f.recorder.Ended()[0], f.recorder.Ended()[1]
	wantSpan(t, send, "send orders", trace.SpanKindProducer, request.SpanContext(), map[string]string{
		"messaging.operation.name": "send", "messaging.operation.type": "send",
		"messaging.destination.name": "orders", "messaging.message.body.size": "4",
	})
	wantSpan(t, process, "process orders", trace.SpanKindConsumer, send.SpanContext(), map[string]string{
		"messaging.operation.name": "process", "messaging.operation.type": "process",
		"messaging.destination.name": "orders", "messaging.message.body.size": "4",
		"messaging.destination.subscription.name": "worker", "messaging.rlite.delivery.attempt": "1",
		"messaging.message.id": strconv.FormatUint(job.ID, 10),
	})
	if links := process.Links(); len(links) != 2 || links[0].SpanContext.SpanID() != send.SpanContext().SpanID() || !links[1].SpanContext.Equal(loop.SpanContext()) {
		t.Errorf("the links are %v, want the sender's span and the loop's", links)
	}
	if !current.Equal(process.SpanContext()) || job.Headers["tenant"] != "7" {
		t.Errorf("the handler ran in the span %s with the headers %v", current.SpanID(), job.Headers)
	}
}

func TestEachAttemptHasASpan(t *testing.T) {
	f := newFixture(t)
	dbtest.Must(f.tracer.Send(f.ctx, f.db, pubsub.Publication{Channel: "orders"}))
	ctx, stop := context.WithCancel(f.ctx)
	defer stop()
	dbtest.OK(f.tracer.Serve(ctx, f.worker, func(_ context.Context, job pubsub.Delivery) error {
		switch job.Attempt {
		case 1:
			return fmt.Errorf("mail: %w", context.DeadlineExceeded)
		case 2:
			panic("boom")
		}
		stop()
		return nil
	}, pubsub.WithBackoff(time.Millisecond, time.Millisecond)))

	spans := f.recorder.Ended()
	if len(spans) != 4 {
		t.Fatalf("%d spans, want one send and three attempts", len(spans))
	}
	for i, errorType := range []string{"timeout", "panic", ""} {
		attempt := spans[i+1]
		wantFailure(t, attempt, errorType)
		if attempt.Parent().SpanID() != spans[0].SpanContext().SpanID() || attributes(attempt)[string(rliteotel.AttemptKey)] != strconv.Itoa(i+1) {
			t.Errorf("attempt %d has the parent %s and the attributes %v", i+1, attempt.Parent().SpanID(), attributes(attempt))
		}
	}
}

func TestTraceCrossesACall(t *testing.T) {
	f := newFixture(t)
	endpoint := f.db.Endpoint("resize")
	serving, stop := context.WithCancel(f.ctx)
	served := make(chan error)
	go func() {
		served <- f.tracer.ServeCalls(serving, endpoint, func(_ context.Context, request rpc.Content) (rpc.Message, error) {
			if string(request.Payload) == "bad" {
				panic("boom")
			}
			return rpc.Message{Payload: []byte("small")}, nil
		})
	}()
	ctx, page := f.app.Start(f.ctx, "page")
	if response := dbtest.Must(f.tracer.Do(ctx, endpoint, rpc.Message{Payload: []byte("large")})); string(response.Payload) != "small" {
		t.Errorf("the response is %q", response.Payload)
	}
	_, err := f.tracer.Do(ctx, endpoint, rpc.Message{Payload: []byte("bad")})
	dbtest.WantError(t, err, rpc.ErrHandler, "boom")
	stop()
	dbtest.OK(<-served)

	spans := f.recorder.Ended()
	wantSpan(t, spans[1], "call resize", trace.SpanKindClient, page.SpanContext(), map[string]string{
		"messaging.operation.name": "call", "messaging.operation.type": "send",
		"messaging.destination.name": "resize", "messaging.message.body.size": "5",
	})
	wantSpan(t, spans[0], "process resize", trace.SpanKindServer, spans[1].SpanContext(), map[string]string{
		"messaging.operation.name": "process", "messaging.operation.type": "process",
		"messaging.destination.name": "resize", "messaging.message.body.size": "5",
	})
	wantFailure(t, spans[2], "panic")
	wantFailure(t, spans[3], "handler_failed")
}

func TestBatchReachesALog(t *testing.T) {
	f := newFixture(t)
	log := f.db.Log("audit")
	dbtest.OK(log.Create(f.ctx, pubsub.LogConfig{Channels: []string{"a"}}))
	batch := []pubsub.Publication{{Channel: "a"}, {Channel: "b"}}
	dbtest.Must(f.tracer.PublishBatch(f.ctx, f.db, batch))
	dbtest.Must(f.tracer.PublishBatch(f.ctx, f.db, batch[:1]))
	if batch[0].Headers != nil {
		t.Errorf("the caller's batch got the headers %v", batch[0].Headers)
	}
	for entry, err := range log.Entries(f.ctx, pubsub.FromStart) {
		_, span := f.tracer.StartEntry(f.ctx, log, entry)
		rliteotel.End(span, err)
	}

	spans := f.recorder.Ended()
	wantSpan(t, spans[0], "send", trace.SpanKindProducer, trace.SpanContext{}, map[string]string{
		"messaging.operation.name": "send", "messaging.operation.type": "send", "messaging.batch.message_count": "2",
	})
	if spans[1].Name() != "send a" {
		t.Errorf("the span of a batch to one channel is %q", spans[1].Name())
	}
	for i := range 2 {
		wantSpan(t, spans[2+i], "process a", trace.SpanKindConsumer, spans[i].SpanContext(), map[string]string{
			"messaging.operation.name": "process", "messaging.operation.type": "process", "messaging.destination.name": "a",
			"messaging.message.body.size": "0", "messaging.rlite.log.name": "audit", "messaging.message.id": strconv.Itoa(i + 1),
		})
	}
}

func TestFailedSend(t *testing.T) {
	f := newFixture(t)
	dbtest.OK(f.db.Close())
	_, err := f.tracer.Send(f.ctx, f.db, pubsub.Publication{Channel: "orders"})
	dbtest.WantError(t, err, rlite.ErrClosed)
	wantFailure(t, f.recorder.Ended()[0], "closed")
}

func TestNilHandlersAreRefused(t *testing.T) {
	f := newFixture(t)
	dbtest.WantError(t, f.tracer.Serve(f.ctx, f.worker, nil), nil, "nil")
	dbtest.WantError(t, f.tracer.ServeCalls(f.ctx, f.db.Endpoint("e"), nil), nil, "nil")
}

func TestMessageWithoutAValidContext(t *testing.T) {
	f := newFixture(t)
	ctx, loop := f.app.Start(f.ctx, "loop")
	for i, headers := range []map[string]string{nil, {"traceparent": "00-\xff-nonsense"}} {
		dbtest.Must(f.db.Send(f.ctx, pubsub.Publication{Channel: "orders", Headers: headers}))
		_, span := f.tracer.StartDelivery(ctx, f.worker, f.take())
		rliteotel.End(span, nil)
		if got := f.recorder.Ended()[i]; !got.Parent().Equal(loop.SpanContext()) || len(got.Links()) != 0 {
			t.Errorf("with the headers %q, the parent is %s and the links are %v", headers, got.Parent().SpanID(), got.Links())
		}
	}
}

func TestForwardedHeadersGetTheNewContext(t *testing.T) {
	f := newFixture(t)
	ctx, span := f.app.Start(f.ctx, "forward")
	got := f.tracer.Inject(ctx, map[string]string{"traceparent": "old", "tracestate": "vendor=old", "tenant": "7"})
	if len(got) != 2 || got["tenant"] != "7" || !strings.Contains(got["traceparent"], span.SpanContext().SpanID().String()) {
		t.Errorf("the headers are %v", got)
	}
}

func TestFullHeadersAreStillSent(t *testing.T) {
	f := newFixture(t)
	many := map[string]string{}
	for i := range pubsub.MaxHeaders {
		many[strconv.Itoa(i)] = ""
	}
	for i, headers := range []map[string]string{many, {"h": strings.Repeat("x", pubsub.MaxHeaderBytes-1)}} {
		dbtest.Must(f.tracer.Send(f.ctx, f.db, pubsub.Publication{Channel: "orders", Headers: headers}))
		if !maps.Equal(f.take().Headers, headers) || len(f.recorder.Ended()[i].Events()) != 1 {
			t.Errorf("case %d: the headers changed, or the span has no event", i)
		}
	}
}

func TestNamesInSpans(t *testing.T) {
	f := newFixture(t, rliteotel.WithTemplate(func(name string) string {
		if strings.HasPrefix(name, "user.") {
			return "user.{id}"
		}
		return ""
	}))
	dbtest.Must(f.tracer.Send(f.ctx, f.db, pubsub.Publication{Channel: "user.42"}))
	dbtest.Must(f.tracer.Send(f.ctx, f.db, pubsub.Publication{Channel: "a\xffb"}))
	_, span := f.tracer.StartDelivery(f.ctx, f.worker, f.take())
	rliteotel.End(span, errors.New("bad \xff"))

	spans := f.recorder.Ended()
	if got := attributes(spans[0]); spans[0].Name() != "send user.{id}" || got["messaging.destination.name"] != "user.42" || got["messaging.destination.template"] != "user.{id}" {
		t.Errorf("the span %q has %v", spans[0].Name(), got)
	}
	if spans[1].Name() != "send a\uFFFDb" || spans[2].Name() != "process user.{id}" || spans[2].Status().Description != "bad \uFFFD" {
		t.Errorf("got the names %q and %q, and the status %q", spans[1].Name(), spans[2].Name(), spans[2].Status().Description)
	}
}

func TestChoiceOfPropagator(t *testing.T) {
	ctx := baggage.ContextWithBaggage(t.Context(), dbtest.Must(baggage.Parse("tenant=7")))
	carries := func(tracer *rliteotel.Tracer) bool {
		return baggage.FromContext(tracer.Extract(t.Context(), tracer.Inject(ctx, nil))).Member("tenant").Value() == "7"
	}
	byDefault := rliteotel.New()
	if carries(byDefault) || !carries(rliteotel.New(rliteotel.WithPropagator(propagation.Baggage{}))) {
		t.Error("baggage should travel with its propagator, and only then")
	}
	otel.SetTextMapPropagator(propagation.Baggage{})
	defer otel.SetTextMapPropagator(propagation.NewCompositeTextMapPropagator())
	if !carries(byDefault) {
		t.Error("a global propagator that is set after New is not used")
	}
}
