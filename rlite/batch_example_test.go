package rlite_test

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/example"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// A stage emits its results and acknowledges its job in one commit. Wherever it is killed, each
// result appears exactly once.
func ExampleDB_Commit() {
	db, done := example.Open()
	defer done()
	ctx := context.Background()
	invoices := db.Queue("invoices")
	example.Check(invoices.Create(ctx, 100))
	worker, err := db.Durable("shipping").Join(ctx, pubsub.WithChannels("orders"))
	example.Check(err)
	_, err = db.Publish(ctx, "orders", []byte("order 7"))
	example.Check(err)

	job, err := worker.Receive(ctx)
	example.Check(err)
	var b rlite.Batch
	b.Send(pubsub.Publication{Channel: "shipped", Payload: job.Payload})
	b.Put(invoices, job.Payload)
	b.Ack(job)
	example.Check(db.Commit(ctx, &b))

	// The job is no longer held, so the same batch now does nothing.
	fmt.Println(errors.Is(db.Commit(ctx, &b), rlite.ErrNotHeld))
	fmt.Println(invoices.Len(ctx))
	// Output:
	// true
	// 1 <nil>
}

// A leader that has lost its lock cannot publish, even if it does not know yet.
func ExampleBatch_Require() {
	db, done := example.Open()
	defer done()
	ctx := context.Background()
	leader, err := db.Mutex("leader").Acquire(ctx)
	example.Check(err)

	var b rlite.Batch
	b.Send(pubsub.Publication{Channel: "commands", Payload: []byte("go")})
	b.Require(leader)
	fmt.Println(db.Commit(ctx, &b))

	example.Check(leader.Release(ctx))
	if failed, ok := errors.AsType[*rlite.StepError](db.Commit(ctx, &b)); ok {
		fmt.Println("step", failed.Step, errors.Is(failed, rlite.ErrNotHeld))
	}
	// Output:
	// <nil>
	// step 2 true
}

func ExampleDB_Send_later() {
	db, done := example.Open()
	defer done()
	ctx := context.Background()
	sub, err := db.Subscribe(ctx, "reminders")
	example.Check(err)

	due := time.Now().Add(20 * time.Millisecond)
	_, err = db.Send(ctx, pubsub.Publication{Channel: "reminders", Payload: []byte("stand up"), At: due})
	example.Check(err)
	msg, err := sub.Receive(ctx)
	example.Check(err)
	fmt.Printf("%s, early: %t\n", msg.Payload, time.Now().Before(due))
	// Output: stand up, early: false
}

// A message with a DedupID can be sent again whenever it is uncertain whether it went out.
func ExampleDB_Send_retry() {
	db, done := example.Open()
	defer done()
	for range 2 {
		_, err := db.Send(context.Background(), pubsub.Publication{Channel: "payments", Payload: []byte("12.50"), DedupID: "order-1234"})
		fmt.Println(err, errors.Is(err, pubsub.ErrDuplicate))
	}
	// Output:
	// <nil> false
	// dedup id "order-1234": dropped as a duplicate true
}

func ExampleDB_Schedule() {
	db, done := example.Open()
	defer done()
	ctx := context.Background()
	id, err := db.Schedule(ctx, pubsub.Publication{Channel: "carts", Payload: []byte("abandoned"), At: time.Now().Add(24 * time.Hour)})
	example.Check(err)
	for m, err := range db.Scheduled(ctx) {
		example.Check(err)
		fmt.Printf("%s: %s\n", m.Channel, m.Payload)
	}

	// The customer has paid.
	fmt.Println(db.CancelScheduled(ctx, id))
	// Output:
	// carts: abandoned
	// <nil>
}
