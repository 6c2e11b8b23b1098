package manual

import (
	"bufio"
	"crypto/sha256"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// The outbox recipe is a module of its own, and has its test beside it.

func (f folder) open() *rlite.DB { return dbtest.Open(f.t, f.path("rlite.db")) }

func (f folder) expect(line string, want ...string) {
	f.t.Helper()
	if got := f.run(line); !slices.Equal(got, want) {
		f.t.Fatalf("%s prints %q, want %q", line, got, want)
	}
}

func TestJobsRecipe(t *testing.T) {
	t.Parallel()
	f := newFolder(t)
	ctx, jobs := dbtest.Context(t), f.open().Durable("checksums")
	f.run("jobs add report.txt")
	f.run("jobs add .")
	worker := f.start("jobs work")
	testproc.Eventually(t, "both jobs are parked", func() bool { return dbtest.Must(jobs.Info(ctx)).Parked == 2 })
	f.expect("jobs failed",
		"report.txt failed in attempt 3: open report.txt: no such file or directory",
		". failed in attempt 1: read .: is a directory")

	dbtest.OK(os.WriteFile(f.path("report.txt"), []byte("hello\n"), 0o600))
	f.run("jobs retry")
	testproc.Eventually(t, "a job succeeds", func() bool { return dbtest.Must(jobs.Info(ctx)).Acked == 1 })
	if got, want := read(f.path("report.txt.sha256")), fmt.Sprintf("%x\n", sha256.Sum256([]byte("hello\n"))); got != want {
		t.Errorf("the checksum is %q, want %q", got, want)
	}
	interrupt(worker)
}

// readEvents connects as a browser does, expects events, and returns the id of the last.
func readEvents(t *testing.T, url, lastID string, want ...string) string {
	t.Helper()
	request := dbtest.Must(http.NewRequestWithContext(dbtest.Context(t), http.MethodGet, url+"/events", nil))
	request.Header.Set("Last-Event-ID", lastID)
	response := dbtest.Must(http.DefaultClient.Do(request))
	defer response.Body.Close()
	var got []string
	for lines := bufio.NewScanner(response.Body); len(got) < len(want) && lines.Scan(); {
		if field, value, _ := strings.Cut(lines.Text(), ": "); field == "id" {
			lastID = value
		} else if value != "" {
			got = append(got, value)
		}
	}
	if !slices.Equal(got, want) {
		t.Fatalf("the events are %q, want %q", got, want)
	}
	return lastID
}

func TestFeedRecipe(t *testing.T) {
	t.Parallel()
	f := newFolder(t)
	ctx, db := dbtest.Context(t), f.open()
	publish := func(text string) { dbtest.Must(db.Publish(ctx, "news", []byte(text))) }
	server := f.start("feed 127.0.0.1:0")
	url := server.Line()
	publish("one")
	first := readEvents(t, url, "", `"one"`)

	server.Kill()
	publish("two\n\nlines")
	server = f.start("feed 127.0.0.1:0")
	url = server.Line()
	publish("three")
	third := readEvents(t, url, first, `"two\n\nlines"`, `"three"`)

	config := pubsub.LogConfig{Channels: []string{"news"}, MaxEntries: 1}
	dbtest.OK(db.Log("news").Update(ctx, config))
	readEvents(t, url, first, "gap", `"three"`)

	dbtest.OK(db.Log("news").Delete(ctx))
	dbtest.OK(db.Log("news").Create(ctx, config))
	publish("anew")
	readEvents(t, url, third, "gap", `"anew"`)
	interrupt(server)
}

func TestPipelineRecipe(t *testing.T) {
	t.Parallel()
	const orders, bound = 1000, 100
	f := newFolder(t)
	ctx, db := dbtest.Context(t), f.open()
	invoices := db.Queue("invoices")
	dbtest.OK(invoices.Create(ctx, bound)) // so small that no worker can finish before it is stopped
	f.expect("pipeline order 400", "sent 400, and skipped 0 sent before")
	f.expect("pipeline order 1000", "sent 600, and skipped 400 sent before")

	seen := map[string]bool{}
	take := func(n int) {
		for range n {
			seen[string(dbtest.Must(invoices.Get(ctx)))] = true
		}
	}
	worker := f.start("pipeline work")
	take(2 * bound)
	testproc.Eventually(t, "the queue is full", func() bool { return dbtest.Must(invoices.Len(ctx)) == bound })
	interrupt(worker)
	for range 3 {
		worker = f.start("pipeline work")
		take(2 * bound)
		worker.Kill()
	}
	worker = f.start("pipeline work")
	take(2 * bound)
	interrupt(worker)

	billing, left := dbtest.Must(db.Durable("billing").Info(ctx)), dbtest.Must(invoices.Len(ctx))
	if len(seen) != orders || left != 0 || billing.Acked != orders {
		t.Errorf("%d orders gave %d different invoices and %d more; the subscription is %+v", orders, len(seen), left, billing)
	}
}

func TestLeaderRecipe(t *testing.T) {
	t.Parallel()
	f := newFolder(t)
	ctx, db := dbtest.Context(t), f.open()
	ticks := dbtest.Must(db.Subscribe(ctx, "ticks"))
	first := f.start("leader")
	first.Expect("standing by")
	first.Expect("leading")
	second := f.start("leader")
	second.Expect("standing by")
	testproc.Eventually(t, "the second waits", func() bool { return len(dbtest.Must(db.Mutex("leader").Info(ctx)).Waiters) == 1 })

	last := ""
	nextTick := func() {
		tick := string(dbtest.Must(ticks.Receive(ctx)).Payload)
		if tick <= last {
			t.Errorf("the tick %s follows %s", tick, last)
		}
		last = tick
	}
	nextTick()
	first.Kill()
	second.Expect("leading")
	for killed := time.Now().UTC().Format(time.RFC3339); last <= killed; { // until one is surely the second's
		nextTick()
	}
	interrupt(second)
}

func TestCacheRecipe(t *testing.T) {
	t.Parallel()
	f := newFolder(t)
	writer, reader := f.start("cache"), f.start("cache")
	ask := func(child *testproc.Child, command string) string {
		child.Say(command)
		return child.Line()
	}
	for _, colour := range []string{"red", "blue"} {
		writer.Say("set colour " + colour)
		writer.Expect("ok")
		testproc.Eventually(t, "the reader has cached "+colour, func() bool { return ask(reader, "get colour") == colour+" (cached: true)" })
	}
	writer.Finish()
	reader.Finish()
}
