package pubsub_test

import (
	"context"
	"fmt"
	"os"
	"runtime/debug"
	"strconv"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

const poison, amongPoison = "17", 50

// victim works on "jobs" in the way that args[1] names, and ends when it meets the poison. If the
// poison has been parked it finishes the other jobs, and succeeds.
var victim = testproc.NewRole("victim", func(args []string) error {
	db := dbtest.Must(rlite.Open(args[0]))
	debug.SetTraceback("none") // the panic is expected
	defer db.Close()
	jobs := db.Durable("jobs")
	work := func(_ context.Context, d pubsub.Delivery) error {
		if string(d.Payload) == poison && args[1] == "panics" {
			panic("poison")
		} else if string(d.Payload) == poison {
			os.Exit(1)
		}
		return nil
	}
	finished := func() bool {
		info := dbtest.Must(jobs.Info(background))
		return int(info.Acked)+int(info.Parked) == amongPoison
	}
	if args[1] == "serves" {
		ctx, stop := context.WithCancel(background)
		go func() {
			defer stop()
			for !finished() {
				time.Sleep(time.Millisecond)
			}
		}()
		return jobs.Serve(ctx, work, pubsub.WithConcurrency(amongPoison))
	}
	for m := dbtest.Must(jobs.Join(background)); !finished(); {
		batch := dbtest.Must(m.ReceiveBatch(background, amongPoison))
		for _, d := range batch {
			dbtest.OK(work(background, d))
		}
		dbtest.OK(m.Ack(background, batch...))
	}
	return nil
})

func TestOnlyThePoisonIsParked(t *testing.T) {
	for way, reason := range map[string]string{
		"panics": "the member was closed during a panic", "exits": "the member died", "serves": "the member died",
	} {
		t.Run(way, func(t *testing.T) {
			db, ctx := dbtest.New(t), dbtest.Context(t)
			jobs := db.Durable("jobs")
			dbtest.OK(jobs.Create(ctx, pubsub.WithChannels("c"), pubsub.WithMaxAttempts(3)))
			for i := range amongPoison {
				publish(t, db, "c", strconv.Itoa(i), 1)
			}
			crashes := 0
			for ; victim.Start(t, db.Path(), way).Wait() != nil; crashes++ {
				if crashes == 3+2 { // its own attempts, and the two crashes that it can share
					t.Fatalf("still crashing: %+v", dbtest.Must(jobs.Info(ctx)))
				}
			}
			var parked string
			for d, err := range jobs.Parked(ctx) {
				dbtest.OK(err)
				parked += fmt.Sprintf("%s: %s;", d.Payload, d.LastError)
			}
			if want := poison + ": " + reason + ";"; parked != want || crashes < 3 {
				t.Errorf("after %d crashes the dead letters are %q, want at least 3 and %q", crashes, parked, want)
			}
		})
	}
}
