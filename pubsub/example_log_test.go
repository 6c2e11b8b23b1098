package pubsub_test

import (
	"context"
	"errors"
	"fmt"

	"github.com/rlitego/rlite-go/internal/testkit/example"
	"github.com/rlitego/rlite-go/pubsub"
)

// A reader comes back after the entry 1, and the log has meanwhile dropped the entry 2.
func ExampleLog() {
	ctx := context.Background()
	db, done := example.Open()
	defer done()

	log := db.Log("audit")
	example.Check(log.Create(ctx, pubsub.LogConfig{Patterns: []string{"orders.*"}, MaxEntries: 2}))
	for _, step := range []string{"placed", "paid", "packed", "shipped"} {
		_, err := db.Send(ctx, pubsub.Publication{Channel: "orders." + step, Headers: map[string]string{"trace": "4bf9"}})
		example.Check(err)
	}

	for entry, err := range log.Entries(ctx, pubsub.After(1)) {
		if dropped, ok := errors.AsType[*pubsub.DroppedError](err); ok {
			fmt.Println("missed", dropped.Count)
			continue
		}
		example.Check(err)
		fmt.Println(entry.Seq, entry.Channel, entry.Headers["trace"])
	}
	// Output:
	// missed 1
	// 3 orders.packed 4bf9
	// 4 orders.shipped 4bf9
}

// A new service catches up on history, and then gets live messages.
func ExampleWithReplay() {
	ctx := context.Background()
	db, done := example.Open()
	defer done()

	example.Check(db.Log("audit").Create(ctx, pubsub.LogConfig{Channels: []string{"orders"}}))
	_, err := db.Publish(ctx, "orders", []byte("before the service"))
	example.Check(err)

	worker, err := db.Durable("indexer").Join(ctx, pubsub.WithReplay("audit", pubsub.FromStart))
	example.Check(err)
	_, err = db.Publish(ctx, "orders", []byte("after it"))
	example.Check(err)
	for range 2 {
		job, err := worker.Receive(ctx)
		example.Check(err)
		fmt.Printf("%s\n", job.Payload)
		example.Check(job.Ack(ctx))
	}
	// Output:
	// before the service
	// after it
}
