package rlite_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/rlitego/rlite-go/internal/testkit/example"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/queue"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

func Example() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	ctx := context.Background()
	db, err := rlite.Open(filepath.Join(dir, "events.db"))
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	sub, err := db.Subscribe(ctx, "news")
	if err != nil {
		log.Fatal(err)
	}
	// Any process that opens the same file can do this.
	n, err := db.Publish(ctx, "news", []byte("hello"))
	if err != nil {
		log.Fatal(err)
	}
	msg, err := sub.Receive(ctx)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%d delivery: %s\n", n, msg.Reply())
	// Output: 1 delivery: [message news hello]
}

// Each system has its own errors, and those of one kind are also an error of this package.
func Example_errors() {
	db, done := example.Open()
	defer done()
	ctx := context.Background()

	_, err := db.Queue("jobs").TryGet(ctx)
	fmt.Println(err, errors.Is(err, queue.ErrNotFound), errors.Is(err, rlite.ErrNotFound))
	_, err = db.Endpoint("resize").TryCollect(ctx)
	fmt.Println(err, errors.Is(err, rpc.ErrNoRequest), errors.Is(err, rlite.ErrWouldWait))
	// Output:
	// queue "jobs": does not exist true true
	// endpoint "resize": no request true true
}
