package conformance

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/dbtest"
	"github.com/rlitego/rlite-go/internal/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// Durable tests durable subscriptions.
func Durable(t *testing.T, newDB Opener) {
	for name, test := range map[string]func(*durableTest){
		"collects while detached": collectsWhileDetached, "settings are explicit": settingsAreExplicit,
		"once for several matches": onceForSeveralMatches, "nak and park": nakAndPark, "nak with delay": nakWithDelay,
		"max unacked": maxUnacked, "members share": membersShare, "closing gives back": closingGivesBack,
		"deadline": ackDeadline, "drop by bytes": dropByBytes, "drop by age": dropByAge, "refuse": refuseWhenFull,
		"block": blockWhenFull, "purge and delete": purgeAndDelete, "waits end": memberWaitsEnd, "bad options": badDurableOptions,
		"steady losses": steadyLosses, "late after retry": lateAfterRetry, "closing is no failure": closingIsNoFailure,
	} {
		t.Run(name, func(t *testing.T) {
			open := newDB(t)
			db := open()
			test(&durableTest{T: t, ctx: dbtest.Context(t), open: open, db: db, sub: db.Durable("jobs")})
		})
	}
}

type durableTest struct {
	*testing.T
	ctx  context.Context
	open func() *rlite.DB
	db   *rlite.DB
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

func (t *durableTest) is(err, want error) {
	if t.Helper(); !errors.Is(err, want) {
		t.Fatalf("got the error %v, want %v", err, want)
	}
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
	rest := dbtest.Must(m.Fetch(t.ctx, 10))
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
	dbtest.OK(t.sub.Create(t.ctx, pubsub.WithChannels("b", "c", "b")))
	for _, other := range []pubsub.DurableOption{
		pubsub.WithChannels("c"), pubsub.WithPatterns("c"), pubsub.WithMaxAttempts(3), pubsub.WithMaxAge(time.Hour),
		pubsub.WithMaxBytes(1), pubsub.WithWhenFull(pubsub.Block),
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

func nakAndPark(t *durableTest) {
	m := t.join(pubsub.WithMaxAttempts(2))
	t.publish("12")
	var ids []uint64
	for _, payload := range []string{"1", "2"} {
		first := t.receive(m, payload, 1)
		dbtest.OK(first.Nak(t.ctx))
		second := t.receive(m, payload, 2)
		if t.is(first.Ack(t.ctx), pubsub.ErrNotHeld); second.ID != first.ID || !second.Time.Equal(first.Time) {
			t.Errorf("%+v came back as %+v", first, second)
		}
		dbtest.OK(second.Nak(t.ctx))
		ids = append(ids, first.ID)
	}
	t.nothingFor(m)
	t.counts("unacked 0 retrying 0 parked 2")
	var got string
	for d, err := range t.sub.Parked(t.ctx) {
		dbtest.OK(err)
		got += fmt.Sprintln(d.ID, string(d.Payload), d.Attempt)
		t.is(d.Ack(t.ctx), pubsub.ErrNotHeld)
	}
	if want := fmt.Sprintf("%d 1 2\n%d 2 2\n", ids[0], ids[1]); got != want {
		t.Errorf("parked: %q, want %q", got, want)
	}
	_, err := t.sub.Retry(t.ctx, ids[0], ids[1]+1)
	t.is(err, pubsub.ErrNotFound)
	one := dbtest.Must(t.sub.Retry(t.ctx, ids[1], ids[1]))
	dbtest.OK(t.receive(m, "2", 3).Nak(t.ctx))
	t.receive(m, "2", 4)
	rest := dbtest.Must(t.sub.Retry(t.ctx))
	if t.receive(m, "1", 3); one != 1 || rest != 1 {
		t.Errorf("retried %d and %d, want 1 and 1", one, rest)
	}
}

func nakWithDelay(t *durableTest) {
	m := t.join()
	t.publish("123")
	dbtest.OK(t.receive(m, "1", 1).NakAfter(t.ctx, time.Hour))
	second, start := t.receive(m, "2", 1), time.Now()
	t.receive(m, "3", 1)
	dbtest.OK(second.NakAfter(t.ctx, 50*time.Millisecond))
	if t.receive(m, "2", 2); time.Since(start) < 49*time.Millisecond {
		t.Error("the message came back early")
	}
	t.counts("retrying 1")
}

func maxUnacked(t *durableTest) {
	m := t.join(pubsub.WithMaxUnacked(2))
	t.publish("123")
	held := dbtest.Must(m.Fetch(t.ctx, 3))
	if t.nothingFor(m); len(held) != 2 {
		t.Fatalf("it holds %d", len(held))
	}
	acked := make(chan error)
	time.AfterFunc(10*time.Millisecond, func() { acked <- held[1].Ack(t.ctx) })
	t.receive(m, "3", 1)
	dbtest.OK(<-acked)
}

func membersShare(t *durableTest) {
	const total = 1500
	ctx, cancel := context.WithCancel(t.ctx)
	defer cancel()
	var seen [total]atomic.Int32
	var done atomic.Int32
	var wg sync.WaitGroup
	for range 3 {
		m := t.join(pubsub.WithMaxUnacked(4))
		wg.Go(func() {
			for d, err := range m.Messages(ctx) {
				if err == nil {
					seen[dbtest.Must(strconv.Atoi(string(d.Payload)))].Add(1)
					if dbtest.OK(d.Ack(t.ctx)); done.Add(1) == total {
						cancel()
					}
				}
			}
		})
	}
	for i := range total {
		dbtest.Must(t.db.Publish(t.ctx, "c", []byte(strconv.Itoa(i))))
	}
	wg.Wait()
	for i := range seen {
		if n := seen[i].Load(); n != 1 {
			t.Fatalf("message %d came %d times", i, n)
		}
	}
	t.counts("backlog 0 unacked 0 retrying 0 parked 0 acked 1500")
}

func closingGivesBack(t *durableTest) {
	first, db := t.join(pubsub.WithMaxAttempts(1)), t.open()
	second := dbtest.Must(db.Durable("jobs").Join(t.ctx))
	t.publish("123")
	held := t.receive(first, "1", 1)
	t.receive(second, "2", 1)
	dbtest.OK(errors.Join(db.Close(), first.Close(), first.Close()))
	t.is(held.Ack(t.ctx), pubsub.ErrClosed)
	third := t.join()
	t.receive(third, "1", 2)
	t.receive(third, "2", 2)
	t.receive(third, "3", 1)
}

func ackDeadline(t *durableTest) {
	hung, patient := t.join(pubsub.WithAckDeadline(30*time.Millisecond)), t.join(pubsub.WithAckDeadline(time.Second))
	t.publish("1")
	late := t.receive(hung, "1", 1)
	again := t.receive(patient, "1", 2)
	t.is(late.Ack(t.ctx), pubsub.ErrNotHeld)
	t.is(late.Extend(t.ctx), pubsub.ErrNotHeld)
	for start := time.Now(); time.Since(start) < 1100*time.Millisecond; {
		dbtest.OK(again.Extend(t.ctx))
		t.nothingFor(hung)
	}
	dbtest.OK(again.Ack(t.ctx))

	t.publish("2") // late even though nobody has taken it yet
	late = t.receive(hung, "2", 1)
	time.Sleep(35 * time.Millisecond)
	t.is(late.Ack(t.ctx), pubsub.ErrNotHeld)
}

func dropByBytes(t *durableTest) {
	m := t.join(pubsub.WithMaxBytes(2*storedSize), pubsub.WithMaxAttempts(1))
	t.publish("12")
	dbtest.OK(t.receive(m, "1", 1).Nak(t.ctx))
	held := t.receive(m, "2", 1)
	t.publish("345")
	t.counts("backlog 2 unacked 1 retrying 0 parked 0 acked 0 dropped 2")
	t.dropped(m, 2)
	t.receive(m, "4", 1)
	dbtest.OK(held.Ack(t.ctx))
}

func dropByAge(t *durableTest) {
	m := t.join(pubsub.WithMaxAttempts(1))
	t.publish("123")
	dbtest.OK(t.receive(m, "1", 1).Nak(t.ctx))
	dbtest.OK(t.sub.Update(t.ctx, pubsub.WithMaxAge(10*time.Millisecond)))
	testproc.Eventually(t, "all have expired", func() bool { return dbtest.Must(t.sub.Info(t.ctx)).Dropped == 3 })
	dbtest.OK(t.sub.Update(t.ctx, pubsub.WithMaxAge(time.Hour)))
	t.publish("4")
	t.dropped(m, 3)
	t.receive(m, "4", 1)
}

func refuseWhenFull(t *durableTest) {
	m := t.join(pubsub.WithMaxBytes(2*storedSize), pubsub.WithWhenFull(pubsub.Refuse))
	plain := dbtest.Must(t.db.Subscribe(t.ctx, "c"))
	t.publish("1")
	_, err := t.db.PublishBatch(t.ctx, []pubsub.Publication{{Channel: "c"}, {Channel: "c"}})
	t.is(err, pubsub.ErrFull)
	t.publish("2")
	for _, want := range []string{"1", "2"} {
		if msg := dbtest.Must(plain.Receive(t.ctx)); string(msg.Payload) != want {
			t.Fatalf("the plain subscriber got %q, want %q", msg.Payload, want)
		}
	}
	t.receive(m, "1", 1)
	dbtest.OK(t.sub.Update(t.ctx, pubsub.WithMaxAge(time.Millisecond)))
	time.Sleep(3 * time.Millisecond)
	_, err = t.db.Publish(t.ctx, "c", nil)
	t.is(err, pubsub.ErrFull)
	t.receive(m, "2", 1) // too old, and not dropped
	t.publish("3")
}

func blockWhenFull(t *durableTest) {
	m := t.join(pubsub.WithMaxBytes(storedSize), pubsub.WithWhenFull(pubsub.Block))
	t.publish("1")
	for _, release := range []func(){
		func() { t.receive(m, "1", 1) },
		func() { dbtest.Must(t.sub.Purge(t.ctx)) },
		func() { dbtest.OK(t.sub.Delete(t.ctx)) },
	} {
		published := make(chan error)
		go func() {
			_, err := t.db.Publish(t.ctx, "c", []byte("2"))
			published <- err
		}()
		short, cancel := context.WithTimeout(t.ctx, 20*time.Millisecond)
		_, err := t.db.Publish(short, "c", []byte("x"))
		cancel()
		t.is(err, context.DeadlineExceeded)
		t.counts("backlog 1")
		release()
		dbtest.OK(<-published)
	}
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

func memberWaitsEnd(t *durableTest) {
	ends := func(m *pubsub.Member, end func() error, want error) {
		errs := make(chan error)
		go func() {
			_, err := m.Receive(t.ctx)
			errs <- err
		}()
		t.nothingFor(m)
		dbtest.OK(end())
		t.is(<-errs, want)
	}
	m, db := t.join(), t.open()
	ends(m, m.Close, pubsub.ErrClosed)
	ends(dbtest.Must(db.Durable("jobs").Join(t.ctx)), db.Close, rlite.ErrClosed)
	ends(t.join(), func() error { return t.sub.Delete(t.ctx) }, pubsub.ErrNotFound)
}

func badDurableOptions(t *durableTest) {
	for i, bad := range []pubsub.DurableOption{
		pubsub.WithMaxBytes(0), pubsub.WithMaxAge(-1), pubsub.WithMaxAttempts(-1), pubsub.WithWhenFull(pubsub.CutOff),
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

func steadyLosses(t *durableTest) {
	m := t.join(pubsub.WithMaxBytes(storedSize))
	for range 3 {
		t.publish("12")
		_, err := m.Receive(t.ctx)
		t.is(err, pubsub.ErrDropped)
		t.publish("3")
		t.receive(m, "3", 1)
	}
	t.dropped(m, 1)
}

func lateAfterRetry(t *durableTest) {
	m := t.join(pubsub.WithMaxAttempts(1))
	t.publish("1")
	old := t.receive(m, "1", 1)
	dbtest.OK(old.Nak(t.ctx))
	dbtest.Must(t.sub.Retry(t.ctx))
	again := t.receive(m, "1", 2)
	t.is(old.Nak(t.ctx), pubsub.ErrNotHeld)
	ended, cancel := context.WithCancel(t.ctx)
	cancel()
	dbtest.OK(again.Ack(ended))
}

func closingIsNoFailure(t *durableTest) {
	m := t.join(pubsub.WithMaxAttempts(2))
	t.publish("1")
	for attempt := 1; attempt <= 3; attempt++ {
		restarted := t.join()
		t.receive(restarted, "1", attempt)
		dbtest.OK(restarted.Close())
	}
	dbtest.OK(t.receive(m, "1", 4).Nak(t.ctx))
	dbtest.OK(t.receive(m, "1", 5).Nak(t.ctx))
	t.counts("retrying 0 parked 1")
}
