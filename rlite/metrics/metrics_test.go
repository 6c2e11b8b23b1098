package metrics_test

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/metrics"
	"github.com/rlitego/rlite-go/rlite/queue"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// series returns the lines of the text format that are not comments.
func series(info *rlite.Info, now time.Time, maxNames int) []string {
	var text strings.Builder
	dbtest.OK(metrics.Write(&text, metrics.From(info, now, maxNames)))
	return slices.DeleteFunc(strings.Split(text.String(), "\n"), func(line string) bool { return line == "" || line[0] == '#' })
}

func wantSeries(t *testing.T, lines []string, want ...string) {
	t.Helper()
	for _, line := range want {
		if !slices.Contains(lines, line) {
			t.Errorf("there is no %s", line)
		}
	}
	if t.Failed() {
		t.Log(strings.Join(lines, "\n"))
	}
}

func TestEverySystem(t *testing.T) {
	ctx, db := dbtest.Context(t), dbtest.New(t)
	for range 2 {
		sub := dbtest.Must(db.NewSubscriber(ctx, pubsub.WithSubscriberName("cache")))
		dbtest.OK(sub.Subscribe(ctx, "orders"))
	}
	member := dbtest.Must(db.Durable("mailer").Join(ctx, pubsub.WithChannels("orders")))
	dbtest.OK(db.Log("audit").Create(ctx, pubsub.LogConfig{Patterns: []string{"*"}, MaxEntries: 4}))
	for range 7 {
		dbtest.Must(db.Publish(ctx, "orders", []byte("x")))
	}
	dbtest.OK(dbtest.Must(member.Receive(ctx)).Ack(ctx))
	dbtest.OK(dbtest.Must(member.Receive(ctx)).Park(ctx, errors.New("bounced")))
	dbtest.Must(member.Receive(ctx))
	dbtest.Must(db.Send(ctx, pubsub.Publication{Channel: "orders", DedupID: "1", At: time.Now().Add(time.Hour)}))
	jobs := db.Queue("jobs")
	dbtest.OK(jobs.Create(ctx, 10))
	dbtest.Must(jobs.PutBatch(ctx, make([][]byte, 6)))
	dbtest.Must(jobs.Get(ctx))
	dbtest.Must(jobs.Reserve(ctx, 1))
	dbtest.Must(db.PriorityQueue("crawl").Update(ctx, 1, 5))
	dbtest.Must(db.Endpoint("resize").Send(ctx, rpc.Message{}))
	dbtest.Must(db.TransientSemaphore("gpu", 2).Acquire(ctx))
	dbtest.Must(db.Mutex("deploy").Acquire(ctx))
	dbtest.OK(db.Semaphore("gpu").Create(ctx, 3))

	info := dbtest.Must(db.Info(ctx))
	info.Calls.Workers = []rpc.WorkerInfo{{Endpoint: "crop"}, {Endpoint: "resize"}, {Endpoint: "resize"}}
	mailer := info.PubSub.Durables[0]
	wantSeries(t, series(&info, mailer.HeldSince.Add(time.Minute), 10), `rlite_durable_longest_hold_seconds{durable="mailer"} 60`)
	wantSeries(t, series(&info, mailer.Oldest.Add(90*time.Second), 10),
		"rlite_up 1", "rlite_published_messages_total 7", "rlite_channels 1", "rlite_scheduled_messages 1", "rlite_dedup_ids 1",
		fmt.Sprint("rlite_file_size_bytes ", dbtest.Must(os.Stat(db.Path())).Size()),
		`rlite_subscribers{subscriber="cache"} 2`, `rlite_subscriber_backlog_messages{subscriber="cache"} 14`,
		`rlite_durable_backlog_messages{durable="mailer"} 4`, `rlite_durable_unacked_messages{durable="mailer"} 1`,
		`rlite_durable_parked_messages{durable="mailer"} 1`, `rlite_durable_acked_messages_total{durable="mailer"} 1`,
		`rlite_durable_members{durable="mailer"} 1`, `rlite_durable_oldest_message_age_seconds{durable="mailer"} 90`,
		`rlite_log_entries{log="audit"} 4`, `rlite_log_appended_entries_total{log="audit"} 7`,
		`rlite_queue_backlog_messages{queue="jobs"} 4`, `rlite_queue_reserved_messages{queue="jobs"} 1`, `rlite_queue_fill_ratio{queue="jobs"} 0.5`,
		`rlite_queue_produced_messages_total{queue="jobs"} 6`, `rlite_queue_consumed_messages_total{queue="jobs"} 1`,
		`rlite_priority_queue_backlog_messages{queue="crawl"} 1`, `rlite_rpc_backlog_messages{endpoint="resize"} 1`,
		`rlite_rpc_workers{endpoint="crop"} 1`, `rlite_rpc_workers{endpoint="resize"} 2`, `rlite_transient_semaphore_slots{transient_semaphore="gpu"} 2`,
		`rlite_mutex_holders{mutex="deploy"} 1`, `rlite_semaphore_slots{semaphore="gpu"} 3`, `rlite_semaphore_longest_hold_seconds{semaphore="gpu"} 0`)
}

func TestWhatDoesNotApplyIsLeftOut(t *testing.T) {
	if lines := series(nil, time.Now(), 10); !slices.Equal(lines, []string{"rlite_up 0"}) {
		t.Errorf("without a database: %q", lines)
	}
	onRedis := strings.Join(series(&rlite.Info{}, time.Now(), 10), "\n")
	if !strings.Contains(onRedis, "rlite_up 1") || regexp.MustCompile("file|disk|checkpoint|write_lock").MatchString(onRedis) {
		t.Errorf("on Redis:\n%s", onRedis)
	}
}

func TestNamesPastTheLimitShareASeries(t *testing.T) {
	var info rlite.Info
	now := time.Now()
	for i := range 1000 {
		info.PubSub.Durables = append(info.PubSub.Durables, pubsub.DurableInfo{Name: fmt.Sprintf("d%03d", i), Backlog: 2, Oldest: now.Add(-time.Duration(i) * time.Second)})
	}
	for _, f := range metrics.From(&info, now, 3) {
		if len(f.Series) > 4 {
			t.Errorf("%s has %d series", f.Name, len(f.Series))
		}
	}
	wantSeries(t, series(&info, now, 3), `rlite_durable_backlog_messages{durable="d002"} 2`,
		`rlite_durable_backlog_messages{durable="(others)"} 1994`, `rlite_durable_oldest_message_age_seconds{durable="(others)"} 999`)
}

func TestAnyNameMakesALabelOfItsOwn(t *testing.T) {
	var info rlite.Info
	add := func(names ...string) []metrics.Series {
		for _, name := range names {
			info.Queues = append(info.Queues, queue.Info{Name: name, Len: 1})
		}
		families := metrics.From(&info, time.Now(), 100)
		return families[slices.IndexFunc(families, func(f metrics.Family) bool { return f.Name == "rlite_queue_backlog_messages" })].Series
	}
	changed := add("\xff")[0].Labels[0]
	long := strings.Repeat("é", 8000)
	seen := map[string]bool{metrics.Others: true}
	for _, s := range add(changed, "\xfe", "?", "a\nb", "a\rb", `a"\b`, "", metrics.Others, long+"1", long+"2", "x"+long) {
		if value := s.Labels[0]; seen[value] || !utf8.ValidString(value) || len(value) > 160 || s.Value != 1 {
			t.Errorf("the label %q has the value %v", value, s.Value)
		}
		seen[s.Labels[0]] = true
	}
	wantSeries(t, series(&info, time.Now(), 100), `rlite_queue_backlog_messages{queue="a\"\\b"} 1`)
}
