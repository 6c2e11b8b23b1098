package pubsub_test

import (
	"context"
	"errors"
	"fmt"

	"github.com/rlitego/rlite-go/internal/testkit/example"
	"github.com/rlitego/rlite-go/pubsub"
)

func ExampleSubscriber() {
	ctx := context.Background()
	db, done := example.Open()
	defer done()

	sub, err := db.PSubscribe(ctx, "user.*")
	example.Check(err)
	_, err = db.Publish(ctx, "user.7", []byte("logged in")) // from any process
	example.Check(err)

	msg, err := sub.Receive(ctx)
	example.Check(err)
	fmt.Printf("%s (%s): %s\n", msg.Channel, msg.Pattern, msg.Payload)
	// Output: user.7 (user.*): logged in
}

func ExampleWithOverflow() {
	ctx := context.Background()
	db, done := example.Open()
	defer done()

	// An inbox too small for two messages keeps only the latest.
	sub, err := db.NewSubscriber(ctx, pubsub.WithInboxLimit(1), pubsub.WithOverflow(pubsub.DropOldest))
	example.Check(err)
	example.Check(sub.Subscribe(ctx, "price"))
	for _, price := range []string{"10", "11", "12"} {
		_, err = db.Publish(ctx, "price", []byte(price))
		example.Check(err)
	}

	for msg, err := range sub.Messages(ctx) {
		if dropped, ok := errors.AsType[*pubsub.DroppedError](err); ok {
			fmt.Println("missed", dropped.Count)
			continue
		}
		example.Check(err)
		fmt.Printf("%s\n", msg.Payload)
		break
	}
	// Output:
	// missed 2
	// 12
}

func ExampleDurable() {
	ctx := context.Background()
	db, done := example.Open()
	defer done()

	mailer := db.Durable("mailer")
	example.Check(mailer.Create(ctx, pubsub.WithChannels("orders")))
	_, err := db.Publish(ctx, "orders", []byte("order 1")) // while no worker runs
	example.Check(err)

	worker, err := mailer.Join(ctx)
	example.Check(err)
	for job, err := range worker.Messages(ctx) {
		example.Check(err)
		fmt.Printf("%s, attempt %d\n", job.Payload, job.Attempt)
		if job.Attempt == 1 {
			example.Check(job.Nak(ctx))
			continue
		}
		example.Check(job.Ack(ctx))
		break
	}
	// Output:
	// order 1, attempt 1
	// order 1, attempt 2
}
