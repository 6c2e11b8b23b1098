package conformance

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// PubSub tests publishing and plain subscribers.
func PubSub(t *testing.T, newDB Opener) {
	for name, test := range map[string]func(pubSubTest){
		"channel and two patterns":               pubSubTest.channelAndTwoPatterns,
		"inbox outlives unsubscribe":             pubSubTest.inboxOutlivesUnsubscribe,
		"any bytes":                              pubSubTest.anyBytes,
		"payload is the callers":                 pubSubTest.payloadIsTheCallers,
		"large messages":                         pubSubTest.largeMessages,
		"batch":                                  pubSubTest.batch,
		"shard channels":                         pubSubTest.shardChannels,
		"receive into":                           pubSubTest.receiveInto,
		"receive batch":                          pubSubTest.receiveBatch,
		"overflow follows a batch":               pubSubTest.receiveBatchReportsOverflowAfterItsMessages,
		"limit is exact among publishers":        pubSubTest.limitIsExactAmongPublishers,
		"queries":                                pubSubTest.queries,
		"info":                                   pubSubTest.info,
		"poll wait times out":                    pubSubTest.pollWaitTimesOut,
		"goroutines share a subscriber":          pubSubTest.goroutinesShareASubscriber,
		"cut off":                                pubSubTest.cutOff,
		"drop oldest":                            pubSubTest.dropOldest,
		"drop oldest accounts for every message": pubSubTest.dropOldestAccountsForEveryMessage,
		"limits":                                 pubSubTest.limits,
		"cancel ends receive":                    pubSubTest.cancelEndsReceive,
		"closing the subscriber ends receive":    pubSubTest.closingTheSubscriberEndsReceive,
		"closing the database ends receive":      pubSubTest.closingTheDatabaseEndsReceive,
		"close under traffic":                    pubSubTest.closeUnderTraffic,
	} {
		t.Run(name, func(t *testing.T) {
			open := newDB(t)
			test(pubSubTest{fixture{T: t, ctx: dbtest.Context(t), db: open()}, open})
		})
	}
}

type pubSubTest struct {
	fixture
	open func() *rlite.DB
}

func (t pubSubTest) publish(channel, payload string, want int) {
	t.Helper()
	if n, err := t.db.Publish(t.ctx, channel, []byte(payload)); n != want || err != nil {
		t.Fatalf("Publish(%.40q) = %d, %v; want %d", channel, n, err, want)
	}
}

// poll is Poll once everything that was published has arrived.
func (t pubSubTest) poll(sub *pubsub.Subscriber) (pubsub.Message, error) {
	dbtest.Must(sub.Backlog(t.ctx))
	return sub.Poll()
}

// drain returns the replies that the subscriber has, printed with %s.
func (t pubSubTest) drain(sub *pubsub.Subscriber) (got []string) {
	t.Helper()
	for {
		msg, err := t.poll(sub)
		if errors.Is(err, pubsub.ErrNoMessage) {
			return got
		} else if err != nil {
			t.Fatalf("after %q: %v", got, err)
		}
		got = append(got, fmt.Sprintf("%s", msg.Reply()))
	}
}

func (t pubSubTest) expect(sub *pubsub.Subscriber, want ...string) {
	t.Helper()
	if got := t.drain(sub); !slices.Equal(got, want) {
		t.Fatalf("got %.200q, want %.200q", got, want)
	}
}

// checkpoint moves the inboxes out of the journal, on an engine that has one.
func (t pubSubTest) checkpoint() {
	if err := t.db.Checkpoint(t.ctx); err != nil {
		t.is(err, errors.ErrUnsupported)
	}
}

func (t pubSubTest) channelAndTwoPatterns() {
	sub := dbtest.Must(t.db.PSubscribe(t.ctx, "n*", "*s", "x*", "n*"))
	dbtest.OK(sub.Subscribe(t.ctx, "news", "news"))
	dbtest.OK(sub.Subscribe(t.ctx, "news"))
	t.publish("news", "hi", 3)
	t.publish("other", "hi", 0)
	got := t.drain(sub)
	if slices.Sort(got[1:]); !slices.Equal(got, []string{"[message news hi]", "[pmessage *s news hi]", "[pmessage n* news hi]"}) {
		t.Errorf("got %q", got)
	}
	if got := fmt.Sprint(sub.Channels(), sub.Patterns()); got != "[news] [*s n* x*]" {
		t.Errorf("subscribed to %s", got)
	}
}

func (t pubSubTest) inboxOutlivesUnsubscribe() {
	sub := dbtest.Must(t.db.Subscribe(t.ctx, "a", "b", "c"))
	dbtest.OK(sub.PSubscribe(t.ctx, "a*", "z*"))
	t.publish("a", "1", 2)
	dbtest.OK(sub.Unsubscribe(t.ctx, "a", "never"))
	t.publish("a", "2", 1)
	t.publish("b", "3", 1)
	dbtest.OK(sub.Unsubscribe(t.ctx))
	t.publish("b", "4", 0)
	t.publish("z", "5", 1)
	dbtest.OK(sub.PUnsubscribe(t.ctx))
	t.publish("a", "6", 0)
	if n := dbtest.Must(sub.Backlog(t.ctx)); n != 5 {
		t.Errorf("the backlog is %d, want 5", n)
	}
	t.expect(sub, "[message a 1]", "[pmessage a* a 1]", "[pmessage a* a 2]", "[message b 3]", "[pmessage z* z 5]")
}

func (t pubSubTest) anyBytes() {
	names := []string{"", "\x00", "a\r\n$3\r\n", "\xff\xfe", "-OVERFLOW inbox full\r\n", strings.Repeat("n", rlite.DefaultMaxNameSize)}
	sub := dbtest.Must(t.db.Subscribe(t.ctx, names...))
	empty := dbtest.Must(t.db.PSubscribe(t.ctx, ""))
	for _, checkpoint := range []bool{false, true} {
		for _, name := range names {
			dbtest.Must(t.db.Publish(t.ctx, name, []byte(name)))
			if checkpoint {
				t.checkpoint()
			}
			if msg := dbtest.Must(t.poll(sub)); msg.Channel != name || string(msg.Payload) != name || msg.Kind != pubsub.KindMessage {
				t.Errorf("sent %.40q, got %.40q", name, msg.Reply())
			}
		}
		t.expect(empty, "[pmessage   ]")
	}
	dbtest.OK(empty.Subscribe(t.ctx, ""))
	t.publish("", "x", 3)
	t.expect(empty, "[message  x]", "[pmessage   x]")
}

func (t pubSubTest) payloadIsTheCallers() {
	first, second := dbtest.Must(t.db.Subscribe(t.ctx, "c")), dbtest.Must(t.db.Subscribe(t.ctx, "c"))
	payload := []byte("same")
	dbtest.Must(t.db.Publish(t.ctx, "c", payload))
	clear(payload)
	clear(dbtest.Must(t.poll(first)).Payload)
	t.expect(second, "[message c same]")
}

func (t pubSubTest) largeMessages() {
	sub := dbtest.Must(t.open().Subscribe(t.ctx, "c"))
	sizes := []int{10, 15 << 10, 16 << 10, 3, 200 << 10, 3 << 20, 0}
	payload := func(size int) []byte { return bytes.Repeat([]byte("0123456"), size/7+1)[:size] }
	for _, size := range sizes {
		t.publish("c", string(payload(size)), 1)
	}
	for _, size := range sizes {
		if msg := dbtest.Must(t.poll(sub)); !bytes.Equal(msg.Payload, payload(size)) {
			t.Fatalf("the message of %d bytes came as %d other bytes", size, len(msg.Payload))
		}
	}
}

func (t pubSubTest) batch() {
	sub := dbtest.Must(t.db.Subscribe(t.ctx, "a", "b"))
	dbtest.Must(t.db.PSubscribe(t.ctx, "b"))
	counts := dbtest.Must(t.db.PublishBatch(t.ctx, []pubsub.Publication{
		{Channel: "a", Payload: []byte("1")}, {Channel: "x"}, {Channel: "b", Payload: []byte("2")}, {Channel: "a", Payload: []byte("3")},
	}))
	if !slices.Equal(counts, []int{1, 0, 2, 1}) {
		t.Errorf("deliveries: %v", counts)
	}
	t.expect(sub, "[message a 1]", "[message b 2]", "[message a 3]")
}

func (t pubSubTest) queries() {
	first := dbtest.Must(t.db.Subscribe(t.ctx, "news", "b", ""))
	dbtest.OK(first.PSubscribe(t.ctx, "p*", "q*"))
	second := dbtest.Must(t.db.PSubscribe(t.ctx, "p*"))
	dbtest.OK(second.Subscribe(t.ctx, "news"))
	state := func() string {
		return fmt.Sprintf("%q %q %v %d", dbtest.Must(t.db.Channels(t.ctx)), dbtest.Must(t.db.Channels(t.ctx, "n*")),
			dbtest.Must(t.db.NumSub(t.ctx, "news", "b", "new", "p*")), dbtest.Must(t.db.NumPat(t.ctx)))
	}
	if got, want := state(), `["" "b" "news"] ["news"] [2 1 0 0] 2`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	dbtest.OK(first.Close())
	if got, want := state(), `["news"] ["news"] [1 0 0 0] 1`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func (t pubSubTest) info() {
	sub := dbtest.Must(t.db.NewSubscriber(t.ctx, pubsub.WithSubscriberName("audit")))
	dbtest.OK(sub.Subscribe(t.ctx, "c"))
	for range 3 {
		t.publish("c", "x", 1)
	}
	dbtest.Must(t.poll(sub))
	info := dbtest.Must(t.db.Info(t.ctx)).PubSub
	s := info.Subscribers[0]
	if info.Published != 3 || s.ID != sub.ID() || s.Name != "audit" || s.PID != os.Getpid() || s.Received != 1 ||
		s.Backlog != 2 || s.BacklogBytes != 2*replySize || !slices.Equal(s.Channels, []string{"c"}) {
		t.Errorf("got %+v", info)
	}
}

func (t pubSubTest) pollWaitTimesOut() {
	sub := dbtest.Must(t.db.Subscribe(t.ctx, "c"))
	for _, timeout := range []time.Duration{-1, 0, 20 * time.Millisecond} {
		start := time.Now()
		_, err := sub.PollWait(timeout)
		if t.is(err, pubsub.ErrNoMessage); time.Since(start) < timeout {
			t.Errorf("PollWait(%v) returned early", timeout)
		}
	}
	t.publish("c", "x", 1)
	dbtest.Must(sub.PollWait(time.Hour))
}

func (t pubSubTest) goroutinesShareASubscriber() {
	sub := dbtest.Must(t.db.Subscribe(t.ctx, "c"))
	const each = 2000
	var seen [4 * each]atomic.Int32
	var wg sync.WaitGroup
	for g := range 4 {
		wg.Go(func() {
			for i := range each {
				dbtest.Must(t.db.Publish(t.ctx, "c", fmt.Append(nil, g*each+i)))
			}
		})
		wg.Go(func() {
			for range each {
				var n int
				dbtest.Must(fmt.Sscan(string(dbtest.Must(sub.Receive(t.ctx)).Payload), &n))
				seen[n].Add(1)
			}
		})
	}
	wg.Wait()
	for n := range seen {
		if seen[n].Load() != 1 {
			t.Fatalf("message %d came %d times", n, seen[n].Load())
		}
	}
}

func (t pubSubTest) limits() {
	long, large := strings.Repeat("n", rlite.DefaultMaxNameSize+1), make([]byte, rlite.DefaultMaxMessageSize+1)
	sub := dbtest.Must(t.db.Subscribe(t.ctx, "c"))
	t.is(errorOf(t.db.Publish(t.ctx, "c", large)), rlite.ErrMessageTooLarge)
	t.is(errorOf(t.db.Publish(t.ctx, long, nil)), rlite.ErrNameTooLong)
	t.is(errorOf(t.db.PSubscribe(t.ctx, long)), rlite.ErrNameTooLong)
	t.is(sub.Subscribe(t.ctx, "ok", long), rlite.ErrNameTooLong)
	t.is(errorOf(t.db.PublishBatch(t.ctx, []pubsub.Publication{{Channel: "c"}, {Channel: "c", Payload: large}})), rlite.ErrMessageTooLarge)
	t.publish("ok", "", 0)
	if counts := dbtest.Must(t.db.PublishBatch(t.ctx, nil)); len(counts) != 0 {
		t.Errorf("an empty batch has the counts %v", counts)
	}
	t.expect(sub)
}
