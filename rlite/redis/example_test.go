package redis_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite/redis"
)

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
