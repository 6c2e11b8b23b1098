// Jobs runs background jobs with retries and dead letters. Each job writes a file's checksum.
//
//	jobs add FILE   queue a job
//	jobs work       run jobs until Ctrl-C; start as many workers as you like
//	jobs failed     list the dead letters
//	jobs retry      queue the dead letters again
package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		log.Fatal(err)
	}
}

func run(args []string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	db, err := rlite.Open("rlite.db")
	if err != nil {
		return err
	}
	defer db.Close()

	// Producers create the subscription too, so that it keeps jobs that come before any worker.
	jobs := db.Durable("checksums")
	err = jobs.Create(ctx, pubsub.WithChannels("files"), pubsub.WithMaxAttempts(3), pubsub.WithDurableOverflow(pubsub.Refuse))
	if err != nil && !errors.Is(err, pubsub.ErrExists) {
		return err
	}

	switch {
	case len(args) == 2 && args[0] == "add":
		_, err := db.Publish(ctx, "files", []byte(args[1]))
		return err
	case len(args) == 1 && args[0] == "work":
		return jobs.Serve(ctx, checksum, pubsub.WithConcurrency(4), pubsub.WithBackoff(200*time.Millisecond, time.Minute))
	case len(args) == 1 && args[0] == "failed":
		for job, err := range jobs.Parked(ctx) {
			if err != nil {
				return err
			}
			fmt.Printf("%s failed in attempt %d: %s\n", job.Payload, job.Attempt, job.LastError)
		}
		return nil
	case len(args) == 1 && args[0] == "retry":
		_, err := jobs.Retry(ctx)
		return err
	}
	return errors.New("usage: jobs add FILE | work | failed | retry")
}

// checksum does one job. A job can run twice, so it is idempotent: a second run writes the same file.
func checksum(_ context.Context, job pubsub.Delivery) error {
	path := string(job.Payload)
	fmt.Printf("%s: attempt %d\n", path, job.Attempt)
	data, err := os.ReadFile(path)
	if errors.Is(err, syscall.EISDIR) {
		return pubsub.Permanent(err) // no retry can help, so it becomes a dead letter now
	} else if err != nil {
		return err // it is tried again after a backoff
	}
	return os.WriteFile(path+".sha256", fmt.Appendf(nil, "%x\n", sha256.Sum256(data)), 0o644)
}
