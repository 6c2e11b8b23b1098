package redis_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/example"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
)

// One program for a file or a server: only the opening differs. It uses the server
// whose URL is in $RLITE_EXAMPLE_URL, if that is set.
func Example() {
	ctx := context.Background()
	var db *rlite.DB
	if url := os.Getenv("RLITE_EXAMPLE_URL"); url != "" {
		var err error
		db, err = redis.Open(ctx, url, redis.WithPrefix("example"))
		example.Check(err)
		defer db.Close()
	} else {
		var done func()
		db, done = example.Open()
		defer done()
	}

	sub, err := db.Subscribe(ctx, "news")
	example.Check(err)
	_, err = db.Publish(ctx, "news", []byte("hello"))
	example.Check(err)
	msg, err := sub.Receive(ctx)
	example.Check(err)
	fmt.Printf("%s: %s\n", msg.Channel, msg.Payload)
	// Output: news: hello
}

// This needs a server, whose URL is in $RLITE_DB.
func ExampleOpen() {
	ctx := context.Background()
	db, err := redis.Open(ctx, os.Getenv("RLITE_DB"), redis.WithPatience(time.Minute))
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	sub, err := db.Subscribe(ctx, "news")
	if err != nil {
		log.Fatal(err)
	}
	for msg, err := range sub.Messages(ctx) {
		switch {
		case errors.Is(err, pubsub.ErrDropped):
			fmt.Println("reconnected; messages may have been missed")
		case err != nil:
			log.Fatal(err)
		default:
			fmt.Printf("%s\n", msg.Payload)
		}
	}
}
