package pubsub_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// exampleDB opens a database in a temporary folder.
func exampleDB() (db *rlite.DB, done func()) {
	dir, err := os.MkdirTemp("", "example")
	must(err)
	db, err = rlite.Open(filepath.Join(dir, "events.db"))
	must(err)
	return db, func() { must(errors.Join(db.Close(), os.RemoveAll(dir))) }
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleSubscriber() {
	ctx := context.Background()
	db, done := exampleDB()
	defer done()

	sub, err := db.PSubscribe(ctx, "user.*")
	must(err)
	_, err = db.Publish(ctx, "user.7", []byte("logged in")) // from any process
	must(err)

	msg, err := sub.Receive(ctx)
	must(err)
	fmt.Printf("%s (%s): %s\n", msg.Channel, msg.Pattern, msg.Payload)
	// Output: user.7 (user.*): logged in
}

func ExampleWithOverflow() {
	ctx := context.Background()
	db, done := exampleDB()
	defer done()

	// An inbox too small for two messages keeps only the latest.
	sub, err := db.NewSubscriber(ctx, pubsub.WithInboxLimit(1), pubsub.WithOverflow(pubsub.DropOldest))
	must(err)
	must(sub.Subscribe(ctx, "price"))
	for _, price := range []string{"10", "11", "12"} {
		_, err = db.Publish(ctx, "price", []byte(price))
		must(err)
	}

	for msg, err := range sub.Messages(ctx) {
		if dropped, ok := errors.AsType[*pubsub.DroppedError](err); ok {
			fmt.Println("missed", dropped.Count)
			continue
		}
		must(err)
		fmt.Printf("%s\n", msg.Payload)
		break
	}
	// Output:
	// missed 2
	// 12
}

func ExampleDurable() {
	ctx := context.Background()
	db, done := exampleDB()
	defer done()

	mailer := db.Durable("mailer")
	must(mailer.Create(ctx, pubsub.WithChannels("orders")))
	_, err := db.Publish(ctx, "orders", []byte("order 1")) // while no worker runs
	must(err)

	worker, err := mailer.Join(ctx)
	must(err)
	for job, err := range worker.Messages(ctx) {
		must(err)
		fmt.Printf("%s, attempt %d\n", job.Payload, job.Attempt)
		if job.Attempt == 1 {
			must(job.Nak(ctx))
			continue
		}
		must(job.Ack(ctx))
		break
	}
	// Output:
	// order 1, attempt 1
	// order 1, attempt 2
}
