package conformance

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// soon is a delay that a test waits out. Nothing may depend on finishing a step within it.
const soon = 50 * time.Millisecond

func messageAt(channel, payload string, at time.Time) pubsub.Publication {
	return pubsub.Publication{Channel: channel, Payload: []byte(payload), At: at}
}

func (t batchTest) pubSubInfo() pubsub.Info { return dbtest.Must(t.db.Info(t.ctx)).PubSub }

func (t batchTest) awaitEmptySchedule() {
	testproc.Eventually(t, "nothing is scheduled", func() bool { return t.pubSubInfo().Scheduled == 0 })
}

// The sender has gone, and the other handle only waits for a message.
func (t batchTest) schedule() {
	m, plain := t.join("c"), dbtest.Must(t.db.PSubscribe(t.ctx, "c*"))
	p := messageAt("c", "later", time.Now().Add(3*soon))
	p.Headers, p.Key = oddHeaders, "k"
	dbtest.Must(t.other.Send(t.ctx, p))
	dbtest.OK(t.other.Close())
	if msg := dbtest.Must(plain.Receive(t.ctx)); string(msg.Payload) != "later" || time.Now().Before(p.At) {
		t.Errorf("got %q, %v before its time", msg.Payload, time.Until(p.At))
	}
	if d := dbtest.Must(m.Receive(t.ctx)); string(d.Payload) != "later" || d.Time.Before(p.At) || !maps.Equal(d.Headers, oddHeaders) || d.Key != "k" {
		t.Errorf("got %+v, which was due at %v", d, p.At)
	}
	t.awaitEmptySchedule()
	t.has(m, "")
}

func (t batchTest) scheduleInThePast() {
	m := t.join("c")
	for _, at := range []time.Time{time.Now().Add(-time.Second), time.Unix(0, 0), time.Unix(-1<<40, 0)} {
		if n := dbtest.Must(t.db.Send(t.ctx, messageAt("c", "a", at))); n != 1 {
			t.Errorf("a message for %v has %d deliveries", at, n)
		}
		if id := dbtest.Must(t.db.Schedule(t.ctx, messageAt("c", "b", at))); id != "" {
			t.Errorf("a message for %v is scheduled as %s", at, id)
		}
		t.has(m, "a b")
	}
}

// Messages come by their times, and those of one time in the order in which they were sent.
func (t batchTest) scheduleOrder() {
	const times, each = 3, 300
	m := t.join("c", pubsub.WithMaxUnacked(times*each))
	for delay, scheduled := 2*soon, false; !scheduled; delay *= 2 {
		var b rlite.Batch
		start := time.Now().Add(delay)
		for i := range times * each {
			place := times - 1 - i%times
			b.Send(messageAt("c", strconv.Itoa(place*each+i/times), start.Add(time.Duration(place)*time.Millisecond)))
		}
		dbtest.OK(t.other.Commit(t.ctx, &b))
		if scheduled = b.Results()[times-1].Scheduled != ""; !scheduled { // the commit came too late
			t.awaitEmptySchedule()
			dbtest.Must(t.db.Durable("c").Purge(t.ctx))
		}
	}
	for i := range times * each {
		if got := dbtest.Must(m.Receive(t.ctx)).Payload; string(got) != strconv.Itoa(i) {
			t.Fatalf("message %d is %s", i, got)
		}
	}
	t.awaitEmptySchedule()
	t.has(m, "")
}

// A handle that waits for a distant time learns of an earlier one.
func (t batchTest) earlierMessage() {
	plain := dbtest.Must(t.db.Subscribe(t.ctx, "c"))
	dbtest.Must(t.other.Send(t.ctx, messageAt("c", "distant", time.Now().Add(time.Hour))))
	for i := range 3 {
		dbtest.Must(t.other.Send(t.ctx, messageAt("c", "near", time.Now().Add(soon))))
		if i == 2 {
			dbtest.OK(t.other.Close())
		}
		if got := dbtest.Must(plain.Receive(t.ctx)).Payload; string(got) != "near" {
			t.Fatalf("got %s", got)
		}
	}
}

func (t batchTest) listAndCancel() {
	const n = 600
	start := time.Now().Add(time.Hour).Truncate(time.Second)
	var b rlite.Batch
	for i := range n {
		p := messageAt("c\xff", strconv.Itoa(i), start.Add(time.Duration(i/2)*time.Second))
		p.Headers, p.Key = oddHeaders, "k"
		b.Send(p)
	}
	dbtest.OK(t.db.Commit(t.ctx, &b))
	if info := t.pubSubInfo(); info.Scheduled != n || !info.NextDue.Equal(start) {
		t.Errorf("%d are scheduled from %v, want %d from %v", info.Scheduled, info.NextDue, n, start)
	}
	results, i := b.Results(), 0
	for m, err := range t.other.Scheduled(t.ctx) {
		if dbtest.OK(err); m.ID != results[i].Scheduled || m.Channel != "c\xff" || string(m.Payload) != strconv.Itoa(i) ||
			!m.At.Equal(start.Add(time.Duration(i/2)*time.Second)) || !maps.Equal(m.Headers, oddHeaders) || m.Key != "k" {
			t.Fatalf("message %d is %+v", i, m)
		}
		t.is(t.db.CancelScheduled(t.ctx, m.ID), nil)
		i++
	}
	for _, id := range []pubsub.ScheduleID{results[0].Scheduled, "", "1-1", "0-0", "no such id"} {
		t.is(t.db.CancelScheduled(t.ctx, id), pubsub.ErrNotFound)
	}
	if info := t.pubSubInfo(); i != n || info.Scheduled != 0 || !info.NextDue.IsZero() {
		t.Errorf("listed %d of %d, and %d are left from %v", i, n, info.Scheduled, info.NextDue)
	}
}

// Each message is either cancelled or published.
func (t batchTest) cancelRaces() {
	m := t.join("c")
	var published []string
	for i := range 200 {
		id := dbtest.Must(t.db.Schedule(t.ctx, messageAt("c", strconv.Itoa(i), time.Now().Add(time.Duration(i%20)*100*time.Microsecond))))
		time.Sleep(time.Duration(i%3) * 500 * time.Microsecond)
		if err := t.other.CancelScheduled(t.ctx, id); err != nil {
			t.is(err, pubsub.ErrNotFound)
			published = append(published, strconv.Itoa(i))
		}
	}
	t.has(m, strings.Join(published, " "))
}

// A full subscription neither loses a scheduled message nor holds it up.
func (t batchTest) schedulePastLimits() {
	for _, policy := range []pubsub.Overflow{pubsub.Refuse, pubsub.Block} {
		channel, old := fmt.Sprint(policy), strings.Repeat("x", 900)
		m := t.join(channel, pubsub.WithMaxBytes(1000), pubsub.WithDurableOverflow(policy))
		dbtest.Must(t.db.Publish(t.ctx, channel, []byte(old)))
		for delay := soon; ; delay *= 2 {
			var b rlite.Batch
			b.Send(messageAt(channel, old+"y", time.Now().Add(delay)))
			if err := t.db.TryCommit(t.ctx, &b); !errors.Is(err, pubsub.ErrFull) { // which means that it was due already
				t.is(err, nil)
				break
			}
		}
		t.awaitEmptySchedule()
		t.has(m, old+" "+old+"y")
	}
}

func (t batchTest) scheduleLarge() {
	m := t.join("c")
	for _, size := range []int{32 << 10, 40 << 10, 5 << 20} {
		payload := bytes.Repeat([]byte{byte(size >> 10)}, size)
		dbtest.Must(t.db.Send(t.ctx, pubsub.Publication{Channel: "c", Payload: payload, At: time.Now().Add(time.Hour)}))
		listed := 0
		for s, err := range t.other.Scheduled(t.ctx) {
			if listed++; !bytes.Equal(dbtest.Must(s, err).Payload, payload) {
				t.Errorf("%d bytes are listed as %d others", size, len(s.Payload))
			}
			dbtest.OK(t.other.CancelScheduled(t.ctx, s.ID))
		}
		dbtest.Must(t.db.Send(t.ctx, pubsub.Publication{Channel: "c", Payload: payload, At: time.Now().Add(soon)}))
		if got := dbtest.Must(m.Receive(t.ctx)).Payload; !bytes.Equal(got, payload) || listed != 1 {
			t.Errorf("%d bytes are listed %d times, and come as %d", size, listed, len(got))
		}
	}
}

func (t batchTest) badMessages() {
	m := t.join("c")
	send := func(p pubsub.Publication) error {
		p.Channel = "c"
		return errorOf(t.db.Send(t.ctx, p))
	}
	dbtest.WantError(t.T, send(pubsub.Publication{At: time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)}), nil, "2200")
	dbtest.WantError(t.T, send(pubsub.Publication{DedupID: "a", DedupWindow: -1}), nil, "DedupWindow")
	t.is(send(pubsub.Publication{DedupID: strings.Repeat("a", pubsub.MaxDedupIDBytes+1)}), rlite.ErrNameTooLong)
	t.has(m, "")

	last := time.Date(2199, 12, 31, 23, 59, 59, 999_998_001, time.UTC)
	extreme := pubsub.Publication{At: last, DedupID: strings.Repeat("a", pubsub.MaxDedupIDBytes), DedupWindow: 1<<63 - 1}
	t.is(send(extreme), nil)
	t.is(send(extreme), pubsub.ErrDuplicate)
	if due := t.pubSubInfo().NextDue; !due.Equal(last.Add(999)) {
		t.Errorf("%v is kept as %v", last, due)
	}
}

// dueWhileClosed tests that the next Open publishes what has fallen due, and remembers dedup ids.
func dueWhileClosed(t *testing.T, open func() *rlite.DB) {
	ctx, db, p := dbtest.Context(t), open(), messageAt("c", "later", time.Now().Add(4*soon))
	p.DedupID = "once"
	dbtest.OK(errors.Join(db.Durable("c").Create(ctx, pubsub.WithChannels("c")), errorOf(db.Send(ctx, p)), db.Close()))
	time.Sleep(time.Until(p.At.Add(time.Millisecond)))
	reopened := batchTest{fixture{T: t, ctx: ctx, db: open()}}
	m := reopened.join("c")
	reopened.is(errorOf(reopened.db.Send(ctx, p)), pubsub.ErrDuplicate)
	if got := dbtest.Must(m.Receive(ctx)).Payload; string(got) != "later" {
		t.Errorf("got %q", got)
	}
	reopened.has(m, "")
}
