package conformance

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/priority"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// Batch tests batches, scheduled messages and deduplication.
func Batch(t *testing.T, newDB Opener) {
	tests := map[string]func(batchTest){
		"all steps": batchTest.allSteps, "empty": batchTest.empty, "copies and reuse": batchTest.copiesAndReuse,
		"full queue": batchTest.fullQueue, "full queue and a failing step": batchTest.fullQueueAndFailingStep,
		"confirm makes room": batchTest.confirmMakesRoom, "blocking subscription": batchTest.blockingSubscription,
		"priority steps in order": batchTest.priorityStepsInOrder, "many queues": batchTest.manyQueues,
		"acks in any order": batchTest.acksInAnyOrder,
		"limits":            batchTest.limits, "large payloads": batchTest.largePayloads, "competing stages": batchTest.competingStages,

		"schedule": batchTest.schedule, "schedule in the past": batchTest.scheduleInThePast, "schedule order": batchTest.scheduleOrder,
		"earlier message": batchTest.earlierMessage, "list and cancel": batchTest.listAndCancel, "cancel races": batchTest.cancelRaces,
		"schedule past limits": batchTest.schedulePastLimits, "schedule large": batchTest.scheduleLarge, "bad messages": batchTest.badMessages,

		"dedup": batchTest.dedup, "dedup in batches": batchTest.dedupInBatches, "dedup window": batchTest.dedupWindow,
		"dedup races": batchTest.dedupRaces, "dedup after a refusal": batchTest.dedupAfterRefusal,
	}
	for name, f := range failingSteps {
		tests["fails at "+name] = func(t batchTest) { t.failsAt(f) }
	}
	runWithFixtures(t, newDB, tests)
	t.Run("due while closed", func(t *testing.T) {
		t.Parallel()
		dueWhileClosed(t, newDB(t))
	})
}

type batchTest struct{ fixture }

func message(channel, payload string) pubsub.Publication {
	return pubsub.Publication{Channel: channel, Payload: []byte(payload)}
}

// join joins the durable subscription that has the name of its channel.
func (t batchTest) join(channel string, options ...pubsub.DurableOption) *pubsub.Member {
	return dbtest.Must(t.db.Durable(channel).Join(t.ctx, append(options, pubsub.WithChannels(channel))...))
}

// deliver returns a delivery from a new member of a channel's subscription.
func (t batchTest) deliver(channel string, options ...pubsub.DurableOption) (*pubsub.Member, pubsub.Delivery) {
	m := t.join(channel, options...)
	dbtest.Must(t.db.Publish(t.ctx, channel, []byte("job")))
	return m, dbtest.Must(m.Receive(t.ctx))
}

func (t batchTest) queue(name string, bound int, items ...string) *queue.Queue {
	q := t.db.Queue(name)
	dbtest.OK(q.Create(t.ctx, bound))
	for _, item := range items {
		dbtest.OK(q.Put(t.ctx, []byte(item)))
	}
	return q
}

// has takes and acknowledges all that a member can get at once, and checks the payloads.
func (t batchTest) has(m *pubsub.Member, want string) {
	t.Helper()
	var got []string
	for d, err := m.TryReceive(t.ctx); !errors.Is(err, pubsub.ErrNoMessage); d, err = m.TryReceive(t.ctx) {
		got = append(got, string(dbtest.Must(d, err).Payload))
		dbtest.OK(d.Ack(t.ctx))
	}
	if strings.Join(got, " ") != want {
		t.Fatalf("the subscription has %.100q, want %q", got, want)
	}
}

// hasItems empties a queue, and checks its items.
func (t batchTest) hasItems(q *queue.Queue, want string) {
	t.Helper()
	items, err := q.TryGetBatch(t.ctx, 100)
	if got := string(bytes.Join(items, []byte(" "))); got != want || err != nil && !errors.Is(err, queue.ErrEmpty) {
		t.Fatalf("the queue %s has %q, %v, want %q", q.Name(), got, err, want)
	}
}

func (t batchTest) failedAt(err error, step int, want error, words ...string) {
	t.Helper()
	dbtest.WantError(t.T, err, want, append(words, fmt.Sprint("step ", step, " of the batch"))...)
	if e, ok := errors.AsType[*rlite.StepError](err); !ok || e.Step != step {
		t.Fatalf("%#v is not a StepError for step %d", err, step)
	}
}

// A wholeBatch has a step of every kind.
type wholeBatch struct {
	rlite.Batch
	t     batchTest
	out   *pubsub.Member
	plain *pubsub.Subscriber
}

func (t batchTest) wholeBatch() *wholeBatch {
	b := &wholeBatch{t: t, out: t.join("out"), plain: dbtest.Must(t.other.Subscribe(t.ctx, "out"))}
	_, job := t.deliver("in")
	items, ranks := t.queue("items", 0, "a", "b"), t.db.PriorityQueue("ranks")
	dbtest.Must(ranks.Update(t.ctx, 1, 1))
	b.Require(dbtest.Must(t.db.Mutex("leader").Acquire(t.ctx)))
	b.Send(pubsub.Publication{Channel: "out", Payload: []byte("1"), DedupID: "first", Headers: map[string]string{"n": "v"}})
	b.Put(items, []byte("c"))
	b.Ack(job)
	b.Confirm(dbtest.Must(items.Reserve(t.ctx, 2)))
	b.Confirm(dbtest.Must(ranks.Reserve(t.ctx)))
	b.Update(ranks, 2, 7)
	b.Send(pubsub.Publication{Channel: "out", At: time.Now().Add(time.Hour)})
	b.Send(message("out", "2"))
	return b
}

// effects checks that all of the batch has taken effect, or none.
func (b *wholeBatch) effects(done bool) {
	t := b.t
	t.Helper()
	in, info := dbtest.Must(t.other.Durable("in").Info(t.ctx)), dbtest.Must(t.other.Info(t.ctx)).PubSub
	items, ranks := dbtest.Must(t.other.Queue("items").Info(t.ctx)), dbtest.Must(t.other.PriorityQueue("ranks").Info(t.ctx))
	got := fmt.Sprint(in.Acked, in.Unacked, items.ProducedMessages, items.ConsumedMessages, items.Reserved, ranks.Updates, ranks.Reserved, info.Scheduled, info.DedupIDs)
	want, published := "0 1 2 0 2 1 1 0 0", ""
	if done {
		want, published = "1 0 3 2 0 2 0 1 1", "1 2"
	}
	if got != want {
		t.Fatalf("the counts are %s, want %s", got, want)
	}
	t.has(b.out, published)
	dbtest.Must(t.db.Publish(t.ctx, "out", []byte("end")))
	for _, want := range strings.Fields(published + " end") {
		if got := dbtest.Must(b.plain.Receive(t.ctx)); string(got.Payload) != want {
			t.Fatalf("the plain subscriber got %q, want %q", got.Payload, want)
		}
	}
	t.has(b.out, "end")
}

func (t batchTest) allSteps() {
	b := t.wholeBatch()
	b.effects(false)
	t.is(t.db.Commit(t.ctx, &b.Batch), nil)
	b.effects(true)
	if r := b.Results(); len(r) != 3 || r[0] != (pubsub.SendResult{Deliveries: 2}) || r[1].Scheduled == "" || r[1].Deliveries != 0 || r[2] != r[0] || b.Len() != 9 {
		t.Errorf("%d steps have the results %+v", b.Len(), r)
	}
	t.failedAt(t.db.Commit(t.ctx, &b.Batch), 4, pubsub.ErrNotHeld)
	if r := b.Results(); r != nil {
		t.Errorf("a failed commit has the results %+v", r)
	}
	t.hasItems(t.other.Queue("items"), "c")
	if item := dbtest.Must(t.other.PriorityQueue("ranks").Next(t.ctx)); item != (priority.Item{ID: 2, Priority: 7}) {
		t.Errorf("the priority queue has %v", item)
	}
}

func (t batchTest) empty() {
	var b rlite.Batch
	t.is(t.db.Commit(t.ctx, &b), nil)
	ended, cancel := context.WithCancel(t.ctx)
	cancel()
	t.is(t.db.Commit(ended, &b), context.Canceled)
	dbtest.WantError(t.T, t.db.Commit(t.ctx, nil), nil, "nil")
	dbtest.OK(t.db.Close())
	t.is(t.db.Commit(t.ctx, &b), rlite.ErrClosed)
}

func (t batchTest) copiesAndReuse() {
	out, q := t.join("out"), t.queue("q", 0)
	var b rlite.Batch
	b.Put(nil, nil)
	for _, word := range []string{"ab", "cd"} {
		b.Reset()
		buffer := make([]byte, 1)
		for _, buffer[0] = range []byte(word) {
			b.Send(pubsub.Publication{Channel: "out", Payload: buffer})
			b.Put(q, buffer)
		}
		buffer[0] = '?'
		dbtest.OK(t.db.Commit(t.ctx, &b))
	}
	t.has(out, "a b c d")
	t.hasItems(q, "a b c d")
}

func (t batchTest) priorityStepsInOrder() {
	q := t.db.PriorityQueue("q")
	dbtest.Must(q.Update(t.ctx, 1, math.MaxUint32-2))
	var b rlite.Batch
	b.Update(q, 1, 2)
	b.Confirm(dbtest.Must(q.Reserve(t.ctx))) // leaves the 2
	b.Update(q, 9, 5)
	b.Update(q, 1, 3)
	b.Update(q, 4, 5)
	dbtest.OK(t.db.Commit(t.ctx, &b))
	for _, id := range []uint32{9, 1, 4} {
		if item := dbtest.Must(t.other.PriorityQueue("q").TryNext(t.ctx)); item != (priority.Item{ID: id, Priority: 5}) {
			t.Fatalf("got %v, want the item %d at 5", item, id)
		}
	}
}

// Two members acknowledge parts of what they took together, while the batch's own messages push
// others out of their subscription.
func (t batchTest) acksInAnyOrder() {
	first := t.join("c", pubsub.WithMaxBytes(1000))
	var taken []pubsub.Delivery
	for _, m := range []*pubsub.Member{first, first, t.join("c")} {
		dbtest.Must(t.db.PublishBatch(t.ctx, slices.Repeat([]pubsub.Publication{message("c", "")}, 4)))
		taken = append(taken, dbtest.Must(m.ReceiveBatch(t.ctx, 4))...)
	}
	var b rlite.Batch
	for _, i := range []int{6, 8, 9, 1, 10, 11, 0, 5} {
		b.Ack(taken[i])
		b.Send(message("c", strings.Repeat("x", 600)))
	}
	dbtest.OK(t.db.Commit(t.ctx, &b))
	if info := dbtest.Must(t.other.Durable("c").Info(t.ctx)); info.Acked != 8 || info.Unacked != 4 || info.Backlog != 1 || info.Dropped != 7 {
		t.Errorf("the subscription is %+v", info)
	}
	t.is(first.Ack(t.ctx, taken[2], taken[3], taken[4], taken[7]), nil)
}

// Members that miss their deadlines work on the same jobs, and only one's results may count.
func (t batchTest) competingStages() {
	const jobs = 200
	t.join("in", pubsub.WithMaxAttempts(0))
	results := t.queue("results", 0)
	var want []string
	for i := range jobs {
		want = append(want, fmt.Sprintf("%03d", i))
		dbtest.Must(t.db.Publish(t.ctx, "in", []byte(want[i])))
	}
	ctx, stop := context.WithCancel(t.ctx)
	var stages sync.WaitGroup
	for i, db := range []*rlite.DB{t.db, t.other, t.db} {
		m := dbtest.Must(db.Durable("in").Join(ctx, pubsub.WithAckDeadline([]time.Duration{time.Millisecond, 2 * time.Millisecond, time.Hour}[i])))
		stages.Go(func() {
			for job, err := m.Receive(ctx); err == nil; job, err = m.Receive(ctx) {
				time.Sleep(time.Duration(job.ID%3) * time.Millisecond)
				var b rlite.Batch
				b.Put(db.Queue("results"), job.Payload)
				b.Ack(job)
				if err := db.Commit(t.ctx, &b); err != nil && !errors.Is(err, pubsub.ErrNotHeld) {
					t.Error(err)
				}
			}
		})
	}
	testproc.Eventually(t, "all jobs are acknowledged", func() bool { return dbtest.Must(t.db.Durable("in").Info(t.ctx)).Acked == jobs })
	stop()
	stages.Wait()
	got := strings.Fields(string(bytes.Join(dbtest.Must(results.GetBatch(t.ctx, 2*jobs)), []byte(" "))))
	if slices.Sort(got); !slices.Equal(got, want) {
		t.Errorf("the results are %v", got)
	}
}
