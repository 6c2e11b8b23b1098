package redis_test

import (
	"context"
	"fmt"
	"os"

	"github.com/rlitego/rlite-go/internal/example"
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
