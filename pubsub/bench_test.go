package pubsub_test

import (
	"fmt"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
)

// answerer counts the messages on "data", and answers each on "ping" with the count.
var answerer = testproc.NewRole("answerer", func(args []string) error {
	db := dbtest.Must(rlite.Open(args[0], rlite.WithInboxLimit(8<<30)))
	sub := dbtest.Must(db.Subscribe(background, "data", "ping"))
	fmt.Println("ready")
	for count := 0; ; {
		switch msg := dbtest.Must(sub.Receive(background)); {
		case msg.Channel == "data":
			count++
		case len(msg.Payload) > 0:
			dbtest.Must(db.Publish(background, "pong", msg.Payload))
		default:
			fmt.Println(count)
		}
	}
})

func BenchmarkRoundTrip(b *testing.B) {
	db, payload := dbtest.New(b), make([]byte, 64)
	answerer.Start(b, db.Path()).Expect("ready")
	sub := dbtest.Must(db.Subscribe(background, "pong"))
	b.ReportAllocs()
	for b.Loop() {
		dbtest.Must(db.Publish(background, "ping", payload))
		dbtest.Must(sub.Receive(background))
	}
}

// BenchmarkThroughput stops the clock when the other process has read everything.
func BenchmarkThroughput(b *testing.B) {
	db, payload := dbtest.New(b), make([]byte, 64)
	child := answerer.Start(b, db.Path())
	child.Expect("ready")
	b.ReportAllocs()
	b.ResetTimer()
	for range b.N {
		dbtest.Must(db.Publish(background, "data", payload))
	}
	dbtest.Must(db.Publish(background, "ping", nil))
	child.Expect(fmt.Sprint(b.N))
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "msgs/s")
}
