// Pipeline turns each order into exactly one invoice, even if its processes are killed or run twice.
//
//	pipeline order N   send the orders 1 to N
//	pipeline work      turn orders into invoices until Ctrl-C
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"strconv"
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

	err = db.Durable("billing").Create(ctx, pubsub.WithChannels("orders"), pubsub.WithDurableOverflow(pubsub.Block))
	if err != nil && !errors.Is(err, pubsub.ErrExists) {
		return err
	}
	err = db.Queue("invoices").Create(ctx, 10_000)
	if err != nil && !errors.Is(err, rlite.ErrExists) {
		return err
	}

	switch {
	case len(args) == 2 && args[0] == "order":
		n, err := strconv.Atoi(args[1])
		if err != nil {
			return err
		}
		return order(ctx, db, n)
	case len(args) == 1 && args[0] == "work":
		return work(ctx, db)
	}
	return errors.New("usage: pipeline order N | work")
}

// order gives each order a dedup id, so after a crash it can start again from the first.
func order(ctx context.Context, db *rlite.DB, n int) error {
	sent := 0
	for i := 1; i <= n; i++ {
		id := strconv.Itoa(i)
		_, err := db.Send(ctx, pubsub.Publication{Channel: "orders", Payload: []byte(id), DedupID: id, DedupWindow: time.Hour})
		if err == nil {
			sent++
		} else if !errors.Is(err, pubsub.ErrDuplicate) {
			return err
		}
	}
	fmt.Printf("sent %d, and skipped %d sent before\n", sent, n-sent)
	return nil
}

// work acknowledges each order and queues its invoice in one commit. If the worker dies before the
// commit, neither has happened, and the order goes to another worker.
func work(ctx context.Context, db *rlite.DB) error {
	return db.Durable("billing").Serve(ctx, func(_ context.Context, order pubsub.Delivery) error {
		var b rlite.Batch
		b.Put(db.Queue("invoices"), fmt.Appendf(nil, "invoice for order %s", order.Payload))
		b.Ack(order)
		return db.Commit(ctx, &b) // with Serve's context, so that Ctrl-C ends a wait for room in the queue
	})
}
