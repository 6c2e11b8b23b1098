package otel_test

import (
	"bytes"
	"context"
	"fmt"
	"log"

	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/rlitego/rlite-go/internal/testkit/example"
	"github.com/rlitego/rlite-go/pubsub"
	rliteotel "github.com/rlitego/rlite-go/rlite/otel"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// A trace goes from a publisher to a worker, which could be another process.
func Example() {
	db, done := example.Open()
	defer done()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	recorder := tracetest.NewSpanRecorder() // a real program has an exporter
	tracer := rliteotel.New(rliteotel.WithTracerProvider(sdk.NewTracerProvider(sdk.WithSpanProcessor(recorder))))

	example.Check(db.Durable("mailer").Create(ctx, pubsub.WithChannels("orders")))
	mail := func(_ context.Context, order []byte) error {
		defer stop()
		_, err := fmt.Printf("%s\n", order)
		return err
	}

	_, err := tracer.Send(ctx, db, pubsub.Publication{Channel: "orders", Payload: []byte("one lamp")})
	if err != nil {
		log.Fatal(err)
	}
	err = tracer.Serve(ctx, db.Durable("mailer"), func(ctx context.Context, job pubsub.Delivery) error {
		return mail(ctx, job.Payload) // ctx continues the publisher's trace
	})
	if err != nil {
		log.Fatal(err)
	}

	send, process := recorder.Ended()[0], recorder.Ended()[1]
	fmt.Printf("%q is the parent of %q: %v\n", send.Name(), process.Name(), process.Parent().SpanID() == send.SpanContext().SpanID())
	// Output:
	// one lamp
	// "send orders" is the parent of "process orders": true
}

func ExampleTracer_Do() {
	db, done := example.Open()
	defer done()
	ctx, stop := context.WithCancel(context.Background())
	recorder := tracetest.NewSpanRecorder()
	tracer := rliteotel.New(rliteotel.WithTracerProvider(sdk.NewTracerProvider(sdk.WithSpanProcessor(recorder))))

	served := make(chan error)
	go func() {
		served <- tracer.ServeCalls(ctx, db.Endpoint("shout"), func(_ context.Context, request rpc.Content) (rpc.Message, error) {
			return rpc.Message{Payload: bytes.ToUpper(request.Payload)}, nil
		})
	}()
	response, err := tracer.Do(ctx, db.Endpoint("shout"), rpc.Message{Payload: []byte("hello")})
	example.Check(err)
	stop()
	example.Check(<-served)

	fmt.Printf("%s\n", response.Payload)
	for _, span := range recorder.Ended() {
		fmt.Printf("%s: %s\n", span.SpanKind(), span.Name())
	}
	// Output:
	// HELLO
	// server: process shout
	// client: call shout
}
