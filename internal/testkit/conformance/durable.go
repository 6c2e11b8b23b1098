package conformance

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// Durable tests durable subscriptions.
func Durable(t *testing.T, newDB Opener) {
	for name, test := range map[string]func(*durableTest){
		"collects while detached": collectsWhileDetached, "settings are explicit": settingsAreExplicit,
		"once for several matches": onceForSeveralMatches, "nak and park": nakAndPark, "nak with delay": nakWithDelay,
		"max unacked": maxUnacked, "members share": membersShare, "closing gives back": closingGivesBack,
		"deadline": ackDeadline, "extend": extend, "drop by bytes": dropByBytes, "drop by age": dropByAge, "refuse": refuseWhenFull,
		"block": blockWhenFull, "purge and delete": purgeAndDelete, "waits end": memberWaitsEnd, "bad options": badDurableOptions,
		"steady losses": steadyLosses, "late after retry": lateAfterRetry, "closing is no failure": closingIsNoFailure,
	} {
		t.Run(name, func(t *testing.T) {
			open := newDB(t)
			db := open()
			test(&durableTest{fixture{T: t, ctx: dbtest.Context(t), db: db}, open, db.Durable("jobs")})
		})
	}
}

type durableTest struct {
	fixture
	open func() *rlite.DB
	sub  *pubsub.Durable
}

// storedSize is what a one-byte message on the channel "c" counts as.
const storedSize = int64(len("*3\r\n$7\r\nmessage\r\n$1\r\nc\r\n$1\r\nx\r\n") + 16)

// join adds a member on a handle of its own.
func (t *durableTest) join(options ...pubsub.DurableOption) *pubsub.Member {
	return dbtest.Must(t.open().Durable("jobs").Join(t.ctx, append(options, pubsub.WithChannels("c"))...))
}

// publish sends each byte as a message.
func (t *durableTest) publish(payloads string) {
	for i := range len(payloads) {
		dbtest.Must(t.db.Publish(t.ctx, "c", []byte(payloads[i:i+1])))
	}
}

func (t *durableTest) receive(m *pubsub.Member, payload string, attempt int) pubsub.Delivery {
	t.Helper()
	d, err := m.Receive(t.ctx)
	if err != nil || string(d.Payload) != payload || d.Attempt != attempt {
		t.Fatalf("got attempt %d of %q, %v; want attempt %d of %q", d.Attempt, d.Payload, err, attempt, payload)
	}
	return d
}

func (t *durableTest) nothingFor(m *pubsub.Member) {
	t.Helper()
	_, err := m.PollWait(5 * time.Millisecond)
	t.is(err, pubsub.ErrNoMessage)
}

func (t *durableTest) dropped(m *pubsub.Member, want uint64) {
	t.Helper()
	_, err := m.Receive(t.ctx)
	if dropped, ok := errors.AsType[*pubsub.DroppedError](err); !ok || dropped.Count != want {
		t.Fatalf("got %v, want %d dropped", err, want)
	}
}

func (t *durableTest) counts(want string) {
	t.Helper()
	i := dbtest.Must(t.sub.Info(t.ctx))
	got := fmt.Sprintf("backlog %d unacked %d retrying %d parked %d acked %d dropped %d", i.Backlog, i.Unacked, i.Retrying, i.Parked, i.Acked, i.Dropped)
	if !strings.Contains(got+" ", want+" ") {
		t.Fatalf("got %s, want %s", got, want)
	}
}

func collectsWhileDetached(t *durableTest) {
	creator := t.open()
	dbtest.OK(creator.Durable("jobs").Create(t.ctx, pubsub.WithChannels("c")))
	dbtest.OK(creator.Close())
	dbtest.Must(t.db.GC(t.ctx))
	plain, start := dbtest.Must(t.db.Subscribe(t.ctx, "c")), time.Now()
	if n, subscribers := dbtest.Must(t.db.Publish(t.ctx, "c", []byte("1"))), dbtest.Must(t.db.NumSub(t.ctx, "c")); n != 2 || subscribers[0] != 2 {
		t.Errorf("%d deliveries and %d subscribers, want 2 of each", n, subscribers[0])
	}
	if msg := dbtest.Must(plain.Receive(t.ctx)); string(msg.Payload) != "1" {
		t.Errorf("the plain subscriber got %q", msg.Payload)
	}
	t.publish("23")
	m := dbtest.Must(t.sub.Join(t.ctx, pubsub.WithMemberName("worker")))
	first := t.receive(m, "1", 1)
	if first.Channel != "c" || first.Time.Before(start.Add(-time.Millisecond)) || first.Time.After(time.Now()) {
		t.Errorf("got %+v", first)
	}
	rest := dbtest.Must(m.ReceiveBatch(t.ctx, 10))
	if len(rest) != 2 || rest[0].ID <= first.ID || rest[1].ID <= rest[0].ID {
		t.Fatalf("after %+v came %+v", first, rest)
	}
	dbtest.OK(first.Ack(t.ctx))
	t.counts("backlog 0 unacked 2 retrying 0 parked 0 acked 1")
	t.is(m.Ack(t.ctx, append(rest, first)...), pubsub.ErrNotHeld)
	t.counts("unacked 0 retrying 0 parked 0 acked 3")
	if all := dbtest.Must(t.db.Durables(t.ctx)); len(all) != 1 || all[0].Name != "jobs" || all[0].Members[0].Name != "worker" {
		t.Errorf("got %+v", all)
	}
}

func settingsAreExplicit(t *durableTest) {
	_, err := t.sub.Join(t.ctx)
	t.is(err, pubsub.ErrNotFound)
	t.is(t.sub.Update(t.ctx, pubsub.WithChannels("c")), pubsub.ErrNotFound)
	dbtest.OK(t.sub.Create(t.ctx, pubsub.WithChannels("c", "b"), pubsub.WithMaxAttempts(2)))
	t.is(t.sub.Create(t.ctx, pubsub.WithChannels("b", "c", "b")), pubsub.ErrExists)
	for _, other := range []pubsub.DurableOption{
		pubsub.WithChannels("c"), pubsub.WithPatterns("c"), pubsub.WithMaxAttempts(3), pubsub.WithMaxAge(time.Hour),
		pubsub.WithMaxBytes(1), pubsub.WithDurableOverflow(pubsub.Block),
	} {
		_, err := t.sub.Join(t.ctx, other)
		t.is(err, pubsub.ErrMismatch)
	}
	t.publish("1")
	dbtest.OK(t.sub.Update(t.ctx, pubsub.WithPatterns("d*")))
	t.publish("2")
	dbtest.Must(t.db.Publish(t.ctx, "d", []byte("3")))
	m := dbtest.Must(t.sub.Join(t.ctx, pubsub.WithMaxAttempts(2)))
	t.receive(m, "1", 1)
	if d := t.receive(m, "3", 1); d.Kind != pubsub.KindPMessage || d.Pattern != "d*" {
		t.Errorf("got %+v", d)
	}
}

func onceForSeveralMatches(t *durableTest) {
	m := t.join(pubsub.WithPatterns("*", "c*"))
	other := dbtest.Must(t.db.Durable("").Join(t.ctx, pubsub.WithPatterns("?")))
	if n := dbtest.Must(t.db.Publish(t.ctx, "c", []byte("1"))); n != 2 {
		t.Errorf("%d deliveries, want 2", n)
	}
	if d := t.receive(m, "1", 1); d.Kind != pubsub.KindMessage {
		t.Errorf("got %+v", d)
	}
	t.nothingFor(m)
	t.is(m.Ack(t.ctx, t.receive(other, "1", 1)), pubsub.ErrNotHeld)
}

func purgeAndDelete(t *durableTest) {
	m := t.join()
	t.publish("1234")
	held := t.receive(m, "1", 1)
	dbtest.OK(t.receive(m, "2", 1).NakAfter(t.ctx, time.Hour))
	if n := dbtest.Must(t.sub.Purge(t.ctx)); n != 3 {
		t.Errorf("purged %d, want 3", n)
	}
	t.counts("backlog 0 unacked 1 retrying 0")
	t.publish("5")
	dbtest.OK(t.sub.Delete(t.ctx))
	t.is(t.sub.Delete(t.ctx), pubsub.ErrNotFound)
	if n := dbtest.Must(t.db.Publish(t.ctx, "c", nil)); n != 0 {
		t.Errorf("%d deliveries after Delete", n)
	}
	successor := t.join()
	t.publish("6")
	t.is(held.Ack(t.ctx), pubsub.ErrNotFound)
	_, err := m.Poll()
	t.is(err, pubsub.ErrNotFound)
	if d := t.receive(successor, "6", 1); d.ID <= held.ID {
		t.Errorf("the id %d comes after %d", d.ID, held.ID)
	}
	dbtest.OK(m.Close())
}

func badDurableOptions(t *durableTest) {
	for i, bad := range []pubsub.DurableOption{
		pubsub.WithMaxBytes(0), pubsub.WithMaxAge(-1), pubsub.WithMaxAttempts(-1), pubsub.WithDurableOverflow(pubsub.CutOff),
		pubsub.WithMaxUnacked(0), pubsub.WithAckDeadline(-1), pubsub.WithPatterns(strings.Repeat("p", rlite.DefaultMaxNameSize+1)),
	} {
		if _, err := t.sub.Join(t.ctx, pubsub.WithChannels("c"), bad); err == nil {
			t.Errorf("option %d was accepted", i)
		}
	}
	if t.sub.Create(t.ctx, pubsub.WithChannels("c"), pubsub.WithMaxUnacked(1)) == nil {
		t.Error("Create accepted a member's option")
	}
	_, err := t.sub.Info(t.ctx)
	t.is(err, pubsub.ErrNotFound)
}
