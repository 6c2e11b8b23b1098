package release

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/sample"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
	"github.com/rlitego/rlite-go/rlite/priority"
	"github.com/rlitego/rlite-go/rlite/queue"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// The samples of each format, by how their writer ended.
const (
	closed = "closed"
	killed = "killed"
)

func sampleFolder(format int) string {
	return filepath.Join(root, "testdata", fmt.Sprint("format-", format))
}

func TestEveryFormatOpens(t *testing.T) {
	for format := 1; format <= store.Format; format++ {
		t.Run(fmt.Sprint(format), func(t *testing.T) {
			if testSamples(t, sampleFolder(format)); format >= 2 {
				testJobsSamples(t, sampleFolder(format))
			}
		})
	}
}

// unpack copies a sample into a new folder, and returns the database's path.
func unpack(t *testing.T, dir, name string) string {
	path := filepath.Join(t.TempDir(), name+".db")
	sample.Unpack(dir, name, path)
	return path
}

type sampleTest struct {
	*testing.T
	ctx   context.Context
	db    *rlite.DB
	facts facts
}

func testSamples(t *testing.T, dir string) {
	for _, name := range []string{closed, killed} {
		t.Run(name, func(t *testing.T) {
			path := unpack(t, dir, name)
			s := sampleTest{T: t, ctx: dbtest.Context(t), db: dbtest.Open(t, path)}
			dbtest.OK(json.Unmarshal(dbtest.Must(os.ReadFile(filepath.Join(dir, name+".json"))), &s.facts))
			same(t, "the journals set aside", len(dbtest.Must(filepath.Glob(path+"-journal.*"))), 0)
			dbtest.WantError(t, s.db.Check(s.ctx, nil), nil)
			s.pubSub()
			s.queues()
			s.priorityQueues()
			s.locks()
			s.calls()
		})
	}
	t.Run("rows of the dead", func(t *testing.T) { rowsOfTheDead(t, unpack(t, dir, killed)) })
}

func same[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %.600s\nwant %.600s", what, fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want))
	}
}

// Open sweeps these rows away, so this test reads the store directly, to verify that the
// sample has them.
func rowsOfTheDead(t *testing.T, path string) {
	s := dbtest.Must(store.Open(path, store.Options{}))
	defer s.Close()
	for bucket, want := range map[store.Bucket]int{
		"subscribers": 4, "psubscribers": 2, "unacked": 1, "priority.reserved": 1,
		"lock.holders": 2, "lock.waiters": 1, "rpc.calls": 3, "rpc.requests": 1, "rpc.streams": 1,
	} {
		rows := 0
		dbtest.OK(s.View(t.Context(), func(tx *store.Tx) error {
			for range tx.Scan(bucket, nil) {
				rows++
			}
			return nil
		}))
		same(t, "the rows in "+string(bucket), rows, want)
	}
	// No call shows a message that is not yet due, which sorts last.
	dbtest.OK(s.View(t.Context(), func(tx *store.Tx) error {
		var last string
		for _, parcel := range tx.Scan("retrying", nil) {
			last = string(parcel)
		}
		same(t, "the delayed message is there", strings.Contains(last, "$6\r\norders\r\n$7\r\ndelayed\r\n"), true)
		return nil
	}))
}

// A message is all that a delivery says.
type message struct {
	pattern, channel, payload string
	attempt                   int
}

func (t sampleTest) delivered(d pubsub.Delivery, want message) {
	t.Helper()
	same(t, "a delivery", message{d.Pattern, d.Channel, string(d.Payload), d.Attempt}, want)
	same(t, "its kind", d.Kind == pubsub.KindPMessage, want.pattern != "")
	same(t, "its id and time", sent{d.ID, d.Time.UTC()}, t.facts.Sent[label(d.Payload)])
}

func (t sampleTest) pubSub() {
	info := dbtest.Must(t.db.Info(t.ctx)).PubSub
	same(t, "plain subscribers", len(info.Subscribers), 0)
	if len(info.Durables) != 2 {
		t.Fatalf("the durable subscriptions are %+v", info.Durables)
	}
	for i := range info.Durables {
		info.Durables[i].Created, info.Durables[i].Oldest = info.Durables[i].Created.UTC(), info.Durables[i].Oldest.UTC()
	}
	same(t, "latest was created after mailer", info.Durables[0].Created.Before(t.facts.Created), false)
	same(t, "durable subscriptions", info.Durables, []pubsub.DurableInfo{{
		Name: "latest", Created: info.Durables[0].Created, Backlog: 1, Bytes: stored("price", "12"), Dropped: 2,
		Oldest: t.facts.Sent[`"12"`].Time, Members: []pubsub.MemberInfo{},
		Config: pubsub.DurableConfig{Channels: []string{"price"}, Patterns: []string{}, MaxBytes: 1, MaxAttempts: 10, Overflow: pubsub.DropOldest},
	}, {
		Name: "mailer", Created: t.facts.Created, Backlog: 4, Retrying: 3, Parked: 1, Acked: 1,
		Bytes: stored("orders", "parked", "delayed", "nakked", "held", large) + stored(oddName, "\x00\xff\r\n", "") +
			stored("refunds.eu", "by pattern") + int64(len("p$9\r\nrefunds.*\r\n")),
		Oldest: t.facts.Sent[label([]byte(large))].Time, Members: []pubsub.MemberInfo{},
		Config: pubsub.DurableConfig{Channels: []string{oddName, "orders"}, Patterns: []string{"refunds.*"},
			MaxBytes: 1 << 20, MaxAge: century, MaxAttempts: 2, Overflow: pubsub.Refuse},
	}})

	latest := dbtest.Must(t.db.Durable("latest").Join(t.ctx))
	_, err := latest.Poll()
	dbtest.WantError(t, err, pubsub.ErrDropped, "2 of the oldest")
	last := dbtest.Must(latest.Poll())
	t.delivered(last, message{"", "price", "12", 1})

	mailer := t.db.Durable("mailer")
	for d, err := range mailer.Parked(t.ctx) {
		dbtest.OK(err)
		t.delivered(d, message{"", "orders", "parked", 2})
	}
	member := dbtest.Must(mailer.Join(t.ctx))
	for _, want := range []message{
		{"", "orders", "nakked", 2}, {"", "orders", "held", 2}, {"", "orders", large, 1},
		{"refunds.*", "refunds.eu", "by pattern", 1}, {"", oddName, "\x00\xff\r\n", 1}, {"", oddName, "", 1},
	} {
		t.delivered(dbtest.Must(member.Poll()), want)
	}
	_, err = member.Poll()
	dbtest.WantError(t, err, pubsub.ErrNoMessage) // "delayed" is not due

	same(t, "the receivers of a new message", dbtest.Must(t.db.Publish(t.ctx, "orders", nil)), 1)
	same(t, "a new id is greater", dbtest.Must(member.Poll()).ID > last.ID, true)
}

// stored returns what messages count toward a durable subscription's limit.
func stored(channel string, payloads ...string) (size int64) {
	for _, payload := range payloads {
		size += int64(16 + len(fmt.Sprintf("*3\r\n$7\r\nmessage\r\n$%d\r\n%s\r\n$%d\r\n%s\r\n", len(channel), channel, len(payload), payload)))
	}
	return size
}

func (t sampleTest) queues() {
	jobs := []string{"released", "held", large, "", "\x00\xff\r\n"}
	same(t, "queues", dbtest.Must(t.db.Queues(t.ctx)), []queue.Info{
		{
			Name: "jobs", Bound: 10, Len: 5, ProducedMessages: 6, ProducedBytes: uint64(len("got" + strings.Join(jobs, ""))),
			ConsumedMessages: 1, ConsumedBytes: 3, Producer: t.facts.Writer, Consumer: t.facts.Writer,
		},
		{Name: oddName, Len: 1, Closed: true, ProducedMessages: 1, ProducedBytes: 4, Producer: t.facts.Writer},
	})
	for _, q := range []struct {
		name  string
		items []string
		end   error
	}{{"jobs", jobs, queue.ErrEmpty}, {oddName, []string{"last"}, queue.ErrClosed}} {
		for _, want := range q.items {
			same(t, "an item", string(dbtest.Must(t.db.Queue(q.name).TryGet(t.ctx))), want)
		}
		_, err := t.db.Queue(q.name).TryGet(t.ctx)
		dbtest.WantError(t, err, q.end)
	}
}

func (t sampleTest) priorityQueues() {
	same(t, "priority queues", dbtest.Must(t.db.PriorityQueues(t.ctx)), []priority.Info{
		{Name: oddName, Len: 1, Updates: 1}, {Name: "pages", Len: 7, Updates: 11},
	})
	for name, items := range map[string][][2]uint32{
		"pages": {{1<<32 - 1, 1<<32 - 1}, {6, 51}, {2, 9}, {1, 9}, {3, 5}, {7, 5}, {0, 0}},
		oddName: {{1, 1}},
	} {
		for _, want := range items {
			same(t, "the next item", dbtest.Must(t.db.PriorityQueue(name).TryNext(t.ctx)), priority.Item{ID: want[0], Priority: want[1]})
		}
	}
}

func (t sampleTest) locks() {
	same(t, "locks", dbtest.Must(t.db.Locks(t.ctx)), []lock.Info{
		{Kind: lock.KindSemaphore, Name: "gpus", Slots: 3, Holders: []lock.Holder{}, Waiters: []lock.Waiter{}},
		{Kind: lock.KindSemaphore, Name: oddName, Holders: []lock.Holder{}, Waiters: []lock.Waiter{}},
	})
	same(t, "the first free slot", dbtest.Must(t.db.Semaphore("gpus").TryAcquire(t.ctx)).Slot(), 0)
	same(t, "a new token is greater", dbtest.Must(t.db.Mutex("deploy").TryAcquire(t.ctx)).Token() > t.facts.Token, true)
}

// No call outlives its caller.
func (t sampleTest) calls() {
	dbtest.Must(t.db.GC(t.ctx))
	same(t, "calls", dbtest.Must(t.db.Info(t.ctx)).Calls, rpc.Info{Endpoints: []rpc.EndpointInfo{}})
	_, err := t.db.Endpoint("resize").TryCollect(t.ctx)
	dbtest.WantError(t, err, rpc.ErrNoRequest)
}
