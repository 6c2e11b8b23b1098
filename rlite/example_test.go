package rlite_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/rlitego/rlite-go/rlite"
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
