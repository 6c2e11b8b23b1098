package release

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// From format 2 on there is a second pair of samples, with logs, headers, keys, dead letters,
// scheduled messages, dedup ids and a body.
const jobsPrefix = "jobs-"

var (
	traced    = map[string]string{"trace": "7", oddName: ""}
	hugeJob   = strings.Repeat("0123456789", 150_000) // stored as a body
	farFuture = time.Date(2190, time.January, 1, 0, 0, 0, 0, time.UTC)
	auditLog  = pubsub.LogConfig{Channels: []string{"jobs"}, Patterns: []string{"jobs.*"}, MaxEntries: 5, MaxAge: century}
)

// jobsWriter fills the database at its argument, says so, and closes it when told.
var jobsWriter = testproc.NewRole("jobs writer", func(args []string) error {
	ctx, db := context.Background(), dbtest.Must(rlite.Open(args[0], rlite.WithJournalSize(256<<10)))
	send := func(payload, key string) {
		dbtest.Must(db.Send(ctx, pubsub.Publication{
			Channel: "jobs", Payload: []byte(payload), Key: key, Headers: traced, DedupID: label([]byte(payload)), DedupWindow: century,
		}))
	}
	schedule := func(payload string, at time.Time) {
		dbtest.Must(db.Schedule(ctx, pubsub.Publication{Channel: "jobs", Payload: []byte(payload), Headers: traced, At: at}))
	}
	dbtest.OK(db.Log("audit").Create(ctx, auditLog))
	member := dbtest.Must(db.Durable("worker").Join(ctx, pubsub.WithChannels("jobs")))
	send("dead", "")
	send("a1", "a")
	send(hugeJob, "a")
	schedule("later", farFuture.Add(time.Hour))
	dbtest.OK(db.Checkpoint(ctx))

	send("a3", "a")
	send("b1", "b")
	schedule("sooner", farFuture)
	dbtest.OK(db.Durable("late").Create(ctx, pubsub.WithReplay("audit", pubsub.After(3))))
	send("b2", "b")
	dbtest.OK(dbtest.Must(member.Receive(ctx)).Park(ctx, errors.New("no such customer")))
	dbtest.Must(member.Receive(ctx))                     // a1, which it keeps
	dbtest.OK(dbtest.Must(member.Receive(ctx)).Ack(ctx)) // b1, past those that wait for a1
	fmt.Println("written")
	testproc.Hear()
	return db.Close()
})

func testJobsSamples(t *testing.T, dir string) {
	for _, name := range []string{jobsPrefix + closed, jobsPrefix + killed} {
		t.Run(name, func(t *testing.T) {
			s := sampleTest{T: t, ctx: dbtest.Context(t), db: dbtest.Open(t, unpack(t, dir, name))}
			dbtest.WantError(t, s.db.Check(s.ctx, nil), nil)
			s.log()
			s.keysAndDeadLetters()
			s.scheduledAndDeduplicated()
		})
	}
}

func (t sampleTest) log() {
	log := t.db.Log("audit")
	same(t, "the log's settings", dbtest.Must(log.Info(t.ctx)).Config, auditLog)
	var payloads []string
	for entry, err := range log.Entries(t.ctx, pubsub.FromStart) {
		dbtest.OK(err)
		same(t, "an entry's number", entry.Seq, uint64(2+len(payloads)))
		same(t, "its headers", entry.Headers, traced)
		payloads = append(payloads, string(entry.Payload))
	}
	same(t, "the log's entries", payloads, []string{"a1", hugeJob, "a3", "b1", "b2"})
	same(t, "the replayed messages", t.workByKey("late"), map[string][]string{"a": {"a3"}, "b": {"b1", "b2"}})
}

// workByKey acknowledges all of a subscription's messages, and returns their payloads.
func (t sampleTest) workByKey(name string) map[string][]string {
	member, payloads := dbtest.Must(t.db.Durable(name).Join(t.ctx)), map[string][]string{}
	for {
		job, err := member.TryReceive(t.ctx)
		if errors.Is(err, pubsub.ErrNoMessage) {
			return payloads
		}
		dbtest.OK(errors.Join(err, job.Ack(t.ctx)))
		same(t, "a job's headers", job.Headers, traced)
		payloads[job.Key] = append(payloads[job.Key], string(job.Payload))
	}
}

func (t sampleTest) keysAndDeadLetters() {
	same(t, "the jobs", t.workByKey("worker"), map[string][]string{"a": {"a1", hugeJob, "a3"}, "b": {"b2"}})
	var dead []string
	for job, err := range t.db.Durable("worker").Parked(t.ctx) {
		dbtest.OK(err)
		dead = append(dead, string(job.Payload), job.LastError)
		same(t, "it failed after it was sent", job.FailedAt.Before(job.Time), false)
	}
	same(t, "the dead letters", dead, []string{"dead", "no such customer"})
}

func (t sampleTest) scheduledAndDeduplicated() {
	waits := map[string]time.Duration{}
	for message, err := range t.db.Scheduled(t.ctx) {
		dbtest.OK(err)
		same(t, "a scheduled message's headers", message.Headers, traced)
		waits[string(message.Payload)] = message.At.Sub(farFuture)
	}
	same(t, "the scheduled messages", waits, map[string]time.Duration{"sooner": 0, "later": time.Hour})
	for _, payload := range []string{"dead", "b2"} {
		_, err := t.db.Send(t.ctx, pubsub.Publication{Channel: "jobs", DedupID: label([]byte(payload))})
		dbtest.WantError(t, err, pubsub.ErrDuplicate)
	}
}
