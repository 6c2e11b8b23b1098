package rlitetest_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/example"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/rlitetest"
)

// openWithClock stands in for rlitetest.OpenWithClock(t), since an Example has no t.
func openWithClock() (db *rlite.DB, clock *rlitetest.Clock, done func()) {
	dir, err := os.MkdirTemp("", "example")
	example.Check(err)
	clock = rlitetest.NewClock(time.Date(2030, 1, 1, 9, 0, 0, 0, time.UTC))
	db, err = rlite.Open(filepath.Join(dir, "events.db"), rlitetest.WithClock(clock))
	example.Check(err)
	return db, clock, func() { example.Check(errors.Join(db.Close(), os.RemoveAll(dir))) }
}

// A message that is scheduled for tomorrow is there as soon as the clock says so.
func ExampleClock_Advance() {
	db, clock, done := openWithClock() // in a test: db, clock := rlitetest.OpenWithClock(t)
	defer done()
	ctx := context.Background()
	subscriber, err := db.Subscribe(ctx, "reminders")
	example.Check(err)
	_, err = db.Send(ctx, pubsub.Publication{Channel: "reminders", Payload: []byte("renew"), At: clock.Now().Add(24 * time.Hour)})
	example.Check(err)

	clock.Advance(23 * time.Hour)
	_, err = subscriber.TryReceive(ctx)
	fmt.Println("nothing yet:", errors.Is(err, pubsub.ErrNoMessage))

	clock.Advance(time.Hour)
	message, err := subscriber.TryReceive(ctx)
	example.Check(err)
	fmt.Printf("%s\n", message.Payload)
	// Output:
	// nothing yet: true
	// renew
}

// A job that keeps failing goes through its backoffs, and is parked, with no sleeping.
func ExampleWaitIdle() {
	db, clock, done := openWithClock() // in a test: db, clock := rlitetest.OpenWithClock(t)
	defer done()
	ctx, stop := context.WithCancel(context.Background())
	mail := db.Durable("mail")
	example.Check(mail.Create(ctx, pubsub.WithChannels("signups"), pubsub.WithMaxAttempts(3)))
	served := make(chan error)
	go func() {
		served <- mail.Serve(ctx, func(_ context.Context, job pubsub.Delivery) error {
			fmt.Println("attempt", job.Attempt, "at", clock.Now().UTC().Format("15:04"))
			return errors.New("the mail server is down")
		})
	}()

	_, err := db.Publish(ctx, "signups", []byte("ada"))
	example.Check(err)
	for range 3 {
		example.Check(rlitetest.WaitIdle(ctx, mail))
		clock.Advance(pubsub.DefaultMaxBackoff)
	}
	info, err := mail.Info(ctx)
	example.Check(err)
	fmt.Println("parked:", info.Parked)

	stop()
	example.Check(<-served)
	// Output:
	// attempt 1 at 09:00
	// attempt 2 at 09:10
	// attempt 3 at 09:20
	// parked: 1
}
