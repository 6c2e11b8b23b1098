package release

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/sample"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

var record = flag.Bool("record", false, "save samples of the present format in testdata, which must have none yet")

// century keeps what depends on the clock from changing.
const century = 100 * 365 * 24 * time.Hour

var (
	oddName = "odd \x00\xff name"
	large   = strings.Repeat("0123456789", 7000) // more than a chunk of a list
)

// facts are the values of a sample that its writer did not choose.
type facts struct {
	Created time.Time // of the durable subscription "mailer"
	Writer  string    // as a producer and a consumer
	Token   uint64    // the last fencing token
	// Sent has what a second subscription got for each message, by its label.
	Sent map[string]sent
}

type sent struct {
	ID   uint64
	Time time.Time
}

// label tells the payloads of a sample apart.
func label(payload []byte) string { return fmt.Sprintf("%.12q", payload) }

// writer fills the database at its argument, prints the facts, and closes it when told.
var writer = testproc.NewRole("writer", func(args []string) error {
	db := dbtest.Must(rlite.Open(args[0], rlite.WithJournalSize(256<<10)))
	w := &sampleWriter{ctx: context.Background(), db: db, facts: facts{Sent: map[string]sent{}}}
	w.create()
	dbtest.OK(db.Checkpoint(w.ctx)) // so that the journal changes rows and lists of the file
	w.use()
	fmt.Printf("%s\n", dbtest.Must(json.Marshal(w.facts)))
	testproc.Hear()
	return db.Close()
})

type sampleWriter struct {
	ctx     context.Context
	db      *rlite.DB
	witness *pubsub.Member
	facts   facts
}

func (w *sampleWriter) publish(channel string, payloads ...string) {
	for _, payload := range payloads {
		dbtest.Must(w.db.Publish(w.ctx, channel, []byte(payload)))
		d := dbtest.Must(w.witness.Receive(w.ctx))
		w.facts.Sent[label(d.Payload)] = sent{d.ID, d.Time.UTC()}
		dbtest.OK(d.Ack(w.ctx))
	}
}

func (w *sampleWriter) put(name string, items ...string) {
	for _, item := range items {
		dbtest.OK(w.db.Queue(name).Put(w.ctx, []byte(item)))
	}
}

func (w *sampleWriter) update(name string, idsAndAmounts ...uint32) {
	for i := 0; i < len(idsAndAmounts); i += 2 {
		dbtest.Must(w.db.PriorityQueue(name).Update(w.ctx, idsAndAmounts[i], idsAndAmounts[i+1]))
	}
}

func (w *sampleWriter) create() {
	ctx, db := w.ctx, w.db
	dbtest.Must(db.Subscribe(ctx, "orders"))
	dbtest.Must(db.PSubscribe(ctx, "refunds.*"))
	w.witness = dbtest.Must(db.Durable("witness").Join(ctx, pubsub.WithPatterns("*")))
	dbtest.OK(db.Durable("mailer").Create(ctx, pubsub.WithChannels("orders", oddName), pubsub.WithPatterns("refunds.*"),
		pubsub.WithMaxBytes(1<<20), pubsub.WithMaxAge(century), pubsub.WithMaxAttempts(2), pubsub.WithDurableOverflow(pubsub.Refuse)))
	w.facts.Created = dbtest.Must(db.Durable("mailer").Info(ctx)).Created.UTC()
	dbtest.OK(db.Durable("latest").Create(ctx, pubsub.WithChannels("price"), pubsub.WithMaxBytes(1)))
	w.publish("orders", "acked", "parked", "delayed", "nakked", "held", large)

	dbtest.OK(errors.Join(db.Queue("jobs").Create(ctx, 10), db.Queue(oddName).Create(ctx, 0), db.Queue("deleted").Create(ctx, 0)))
	w.put("jobs", "got", "released", "held", large)
	w.put("deleted", "gone")
	w.update("pages", 1, 5, 2, 9, 3, 5, 4, 7, 5, 100, 6, 50)
	dbtest.OK(errors.Join(db.Semaphore("gpus").Create(ctx, 5), db.Semaphore("deleted").Create(ctx, 1), db.PersistentMutex(oddName).Enable(ctx)))
}

func (w *sampleWriter) use() {
	ctx, db := w.ctx, w.db
	member := dbtest.Must(db.Durable("mailer").Join(ctx, pubsub.WithMemberName("worker"), pubsub.WithAckDeadline(century)))
	next := func() pubsub.Delivery { return dbtest.Must(member.Receive(ctx)) }
	dbtest.OK(errors.Join(next().Ack(ctx), next().Nak(ctx), next().Nak(ctx), next().NakAfter(ctx, century)))
	nakked, _ := next(), next()
	dbtest.OK(nakked.Nak(ctx))
	w.publish("refunds.eu", "by pattern")
	w.publish(oddName, "\x00\xff\r\n", "")
	w.publish("price", "10", "11", "12")
	dbtest.OK(db.Durable("witness").Delete(ctx))

	jobs := db.Queue("jobs")
	dbtest.Must(jobs.Get(ctx))
	released, _ := dbtest.Must(jobs.Reserve(ctx, 1)), dbtest.Must(jobs.Reserve(ctx, 1))
	w.put("jobs", "", "\x00\xff\r\n")
	w.put(oddName, "last")
	dbtest.OK(errors.Join(released.Release(ctx), db.Queue(oddName).Close(ctx), db.Queue("deleted").Delete(ctx)))
	w.facts.Writer = dbtest.Must(jobs.Info(ctx)).Producer

	pages := db.PriorityQueue("pages")
	dbtest.Must(pages.Next(ctx))    // 5
	dbtest.Must(pages.Reserve(ctx)) // 6
	dbtest.OK(pages.Remove(ctx, 4))
	w.update("pages", 6, 1, 7, 5, 1, 4, 1<<32-1, 1<<32-1, 0, 0)
	w.update(oddName, 1, 1)

	dbtest.OK(errors.Join(db.Semaphore("gpus").Resize(ctx, 3), db.Semaphore("deleted").Delete(ctx), db.PersistentMutex(oddName).Disable(ctx)))
	dbtest.Must(db.Semaphore("gpus").Acquire(ctx))
	deploy := db.Mutex("deploy")
	w.facts.Token = dbtest.Must(deploy.Acquire(ctx)).Token()
	go func() { _, _ = deploy.Acquire(ctx) }() // until the end
	for len(dbtest.Must(deploy.Info(ctx)).Waiters) == 0 {
		time.Sleep(time.Millisecond)
	}

	resize := db.Endpoint("resize")
	for _, request := range []rpc.Message{{Payload: []byte("answered")}, {Payload: []byte("running")}, {Body: strings.NewReader("queued")}} {
		dbtest.Must(resize.Send(ctx, request))
	}
	dbtest.OK(dbtest.Must(resize.Collect(ctx)).Respond(ctx, rpc.Message{Payload: []byte("answer")}))
	dbtest.Must(resize.Collect(ctx))
}

// writeSample has a process write a sample into dir, and then close it or be killed.
// The files are compressed, since most of a journal is zeros.
func writeSample(t *testing.T, dir, name string) {
	path := filepath.Join(t.TempDir(), name+".db")
	var child *testproc.Child
	if strings.HasPrefix(name, jobsPrefix) {
		child = jobsWriter.Start(t, path)
		child.Expect("written")
	} else {
		child = writer.Start(t, path)
		dbtest.OK(os.WriteFile(filepath.Join(dir, name+".json"), []byte(child.Line()+"\n"), 0o644))
	}
	if strings.HasSuffix(name, killed) {
		child.Kill()
	} else {
		child.Finish()
	}
	sample.Save(dir, name, path)
}

// What this code writes passes the same test as the saved samples.
func TestPresentFormat(t *testing.T) {
	dir := t.TempDir()
	if *record {
		dir = sampleFolder(store.Format)
		dbtest.OK(os.Mkdir(dir, 0o755)) // a released sample is never written again
	}
	for _, name := range []string{closed, killed, jobsPrefix + closed, jobsPrefix + killed} {
		writeSample(t, dir, name)
	}
	testSamples(t, dir)
	testJobsSamples(t, dir)
}
