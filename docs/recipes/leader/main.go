// Leader elects one of several processes, which then publishes a tick every second, as cron would.
// If the leader dies, the process that has waited longest takes over.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
)

const period = time.Second

func main() {
	if err := run(); err != nil && !errors.Is(err, context.Canceled) {
		log.Fatal(err)
	}
}

func run() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	db, err := rlite.Open("rlite.db")
	if err != nil {
		return err
	}
	defer db.Close()

	fmt.Println("standing by")
	held, err := db.Mutex("leader").Acquire(ctx)
	if err != nil {
		return err
	}
	defer held.Release(ctx) //nolint:errcheck // closing the database releases it too
	fmt.Println("leading")
	return lead(ctx, db, held)
}

// lead publishes ticks until ctx ends or the lock is lost.
func lead(ctx context.Context, db *rlite.DB, held *lock.Lock) error {
	for {
		due := time.Now().Truncate(period)
		tick := due.UTC().Format(time.RFC3339)

		var b rlite.Batch
		b.Require(held) // a leader that has been replaced publishes nothing
		b.Send(pubsub.Publication{Channel: "ticks", Payload: []byte(tick), DedupID: tick})
		if err := db.Commit(ctx, &b); err != nil {
			return err
		}

		select {
		case <-time.After(time.Until(due.Add(period))):
		case <-held.Context().Done():
			return context.Cause(held.Context())
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
