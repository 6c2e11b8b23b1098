package pubsub_test

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/example"
	"github.com/rlitego/rlite-go/pubsub"
)

// A worker retries a job that fails, and stops in good order when its context ends.
func ExampleDurable_Serve() {
	ctx, stop := context.WithCancel(context.Background()) // or signal.NotifyContext
	defer stop()
	db, done := example.Open()
	defer done()

	mailer := db.Durable("mailer")
	example.Check(mailer.Create(ctx, pubsub.WithChannels("orders")))
	_, err := db.Publish(ctx, "orders", []byte("order 1"))
	example.Check(err)

	example.Check(mailer.Serve(ctx, func(ctx context.Context, job pubsub.Delivery) error {
		if job.Attempt == 1 {
			return errors.New("the mail server is down")
		}
		fmt.Printf("sent %s in attempt %d, after: %s\n", job.Payload, job.Attempt, job.LastError)
		stop()
		return nil
	}, pubsub.WithConcurrency(8), pubsub.WithBackoff(time.Millisecond, time.Minute)))
	// Output: sent order 1 in attempt 2, after: the mail server is down
}

// A job that can never succeed becomes a dead letter at once.
func ExamplePermanent() {
	ctx := context.Background()
	db, done := example.Open()
	defer done()

	mailer := db.Durable("mailer")
	example.Check(mailer.Create(ctx, pubsub.WithChannels("orders")))
	_, err := db.Publish(ctx, "orders", []byte("order 1"))
	example.Check(err)

	serving, stop := context.WithCancel(ctx)
	defer stop()
	example.Check(mailer.Serve(serving, func(context.Context, pubsub.Delivery) error {
		stop()
		return pubsub.Permanent(errors.New("no such customer"))
	}))

	for dead, err := range mailer.Parked(ctx) {
		example.Check(err)
		fmt.Printf("%s: %s\n", dead.Payload, dead.LastError)
		_, err = mailer.DeleteParked(ctx, dead.ID) // or Retry
		example.Check(err)
	}
	// Output: order 1: no such customer
}

// Messages with one key are delivered one at a time, while other keys go ahead.
func ExamplePublication_key() {
	ctx := context.Background()
	db, done := example.Open()
	defer done()

	worker, err := db.Durable("ledger").Join(ctx, pubsub.WithChannels("accounts"))
	example.Check(err)
	for _, event := range [][2]string{{"ann", "opened"}, {"ann", "closed"}, {"bob", "opened"}} {
		_, err = db.Send(ctx, pubsub.Publication{Channel: "accounts", Key: event[0], Payload: []byte(event[1])})
		example.Check(err)
	}

	for round := 1; round <= 2; round++ {
		jobs, err := worker.ReceiveBatch(ctx, 10)
		example.Check(err)
		for _, job := range jobs {
			fmt.Printf("round %d: %s %s\n", round, job.Key, job.Payload)
		}
		example.Check(worker.Ack(ctx, jobs...))
	}
	// Output:
	// round 1: ann opened
	// round 1: bob opened
	// round 2: ann closed
}
