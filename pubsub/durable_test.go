package pubsub_test

import (
	"bytes"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func TestDurable(t *testing.T) { conformance.Durable(t, conformance.OnFile) }

func TestJobs(t *testing.T) { conformance.Jobs(t, conformance.OnFile) }

// holder takes one message of "jobs", prints it, and never settles it.
var holder = testproc.NewRole("holder", func(args []string) error {
	m := dbtest.Must(dbtest.Must(rlite.Open(args[0])).Durable("jobs").Join(background))
	d := dbtest.Must(m.Receive(background))
	fmt.Println(string(d.Payload), d.Attempt)
	testproc.Hear()
	return nil
})

func TestDeadMembersMessagesMoveOn(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	jobs := db.Durable("jobs")
	dbtest.OK(jobs.Create(ctx, pubsub.WithChannels("c"), pubsub.WithMaxAttempts(2)))
	publish(t, db, "c", "poison", 1)
	first := holder.Start(t, db.Path())
	first.Expect("poison 1")
	dbtest.Stop(first, db)
	m := dbtest.Must(jobs.Join(ctx))
	_, err := m.PollWait(150 * time.Millisecond) // stopped is not dead
	dbtest.WantError(t, err, pubsub.ErrNoMessage)
	dbtest.OK(m.Close())

	second := holder.Start(t, db.Path())
	testproc.Eventually(t, "the second has joined", func() bool { return len(dbtest.Must(jobs.Info(ctx)).Members) == 2 })
	first.Kill() // nothing else happens: the sleeping member must notice by itself
	second.Expect("poison 2")
	second.Kill()
	if info := dbtest.Must(jobs.Info(ctx)); info.Parked != 1 || len(info.Members) != 0 {
		t.Errorf("after its last attempt: %+v", info)
	}
}

// BenchmarkTakeOver measures from a member's death to another's having its message.
func BenchmarkTakeOver(b *testing.B) {
	db := dbtest.New(b)
	m := dbtest.Must(db.Durable("jobs").Join(background, pubsub.WithChannels("c")))
	var longest time.Duration
	for i := 0; b.Loop(); i++ {
		dbtest.Must(db.Publish(background, "c", []byte("job")))
		child, killed := holder.Start(b, db.Path()), make(chan time.Time, 1)
		child.Expect("job 1")
		time.AfterFunc(time.Duration(1+i%40)*time.Millisecond, func() {
			killed <- time.Now()
			child.Kill()
		})
		d := dbtest.Must(m.Receive(background))
		longest = max(longest, time.Since(<-killed))
		dbtest.OK(d.Ack(background))
	}
	b.ReportMetric(longest.Seconds()*1000, "worst-ms")
}

func TestDurableSurvivesReopening(t *testing.T) {
	db, ctx := dbtest.New(t, tinyJournal), dbtest.Context(t)
	m := dbtest.Must(db.Durable("jobs").Join(ctx, pubsub.WithChannels("c")))
	payload := func(i int) []byte {
		if i%1000 == 1 { // larger than the journal, and than a chunk
			return bytes.Repeat([]byte{byte(i)}, 200<<10)
		}
		return []byte(strconv.Itoa(i))
	}
	const total = 3000
	for i := range total {
		dbtest.Must(db.Publish(ctx, "c", payload(i)))
	}
	dbtest.Must(m.ReceiveBatch(ctx, 3))
	dbtest.OK(db.Close())

	m = dbtest.Must(dbtest.Open(t, db.Path(), tinyJournal).Durable("jobs").Join(ctx))
	for i := 0; i < total; {
		batch := dbtest.Must(m.ReceiveBatch(ctx, 100))
		for _, d := range batch {
			if !bytes.Equal(d.Payload, payload(i)) {
				t.Fatalf("message %d is %.20q", i, d.Payload)
			}
			i++
		}
		dbtest.OK(m.Ack(ctx, batch...))
	}
}

func TestLargeMessagesMoveInBoundedSteps(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	jobs := db.Durable("jobs")
	m := dbtest.Must(jobs.Join(ctx, pubsub.WithChannels("c"), pubsub.WithMaxAttempts(1)))
	for range 3 {
		dbtest.Must(db.Publish(ctx, "c", make([]byte, 33<<20)))
	}
	first, second := dbtest.Must(m.Poll()), dbtest.Must(m.Poll())
	_, err := m.Poll() // it holds more than 64 MiB
	dbtest.WantError(t, err, pubsub.ErrNoMessage)
	dbtest.OK(first.Nak(ctx))
	dbtest.OK(second.Nak(ctx))
	dbtest.OK(dbtest.Must(m.Poll()).Nak(ctx))
	if n := dbtest.Must(jobs.Retry(ctx)); n != 3 || dbtest.Must(jobs.Info(ctx)).Retrying != 3 {
		t.Errorf("retried %d, want 3", n)
	}
}
