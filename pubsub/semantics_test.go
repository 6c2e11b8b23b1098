package pubsub_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func TestChannelAndTwoPatterns(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	sub := dbtest.Must(db.PSubscribe(ctx, "n*", "*s", "x*", "n*"))
	dbtest.OK(sub.Subscribe(ctx, "news", "news"))
	dbtest.OK(sub.Subscribe(ctx, "news"))
	publish(t, db, "news", "hi", 3)
	publish(t, db, "other", "hi", 0)
	expect(t, sub, "[message news hi]", "[pmessage *s news hi]", "[pmessage n* news hi]")
	if got := fmt.Sprint(sub.Channels(), sub.Patterns()); got != "[news] [*s n* x*]" {
		t.Errorf("subscribed to %s", got)
	}
}

func TestInboxOutlivesUnsubscribe(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	sub := dbtest.Must(db.Subscribe(ctx, "a", "b", "c"))
	dbtest.OK(sub.PSubscribe(ctx, "a*", "z*"))
	publish(t, db, "a", "1", 2)
	dbtest.OK(sub.Unsubscribe(ctx, "a", "never"))
	publish(t, db, "a", "2", 1)
	publish(t, db, "b", "3", 1)
	dbtest.OK(sub.Unsubscribe(ctx))
	publish(t, db, "b", "4", 0)
	publish(t, db, "z", "5", 1)
	dbtest.OK(sub.PUnsubscribe(ctx))
	publish(t, db, "a", "6", 0)
	if n := dbtest.Must(sub.Backlog()); n != 5 {
		t.Errorf("the backlog is %d, want 5", n)
	}
	expect(t, sub, "[message a 1]", "[pmessage a* a 1]", "[pmessage a* a 2]", "[message b 3]", "[pmessage z* z 5]")
}

func TestAnyBytes(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	names := []string{"", "\x00", "a\r\n$3\r\n", "\xff\xfe", "-OVERFLOW inbox full\r\n", strings.Repeat("n", rlite.DefaultMaxNameSize)}
	sub := dbtest.Must(db.Subscribe(ctx, names...))
	empty := dbtest.Must(db.PSubscribe(ctx, ""))
	for _, checkpoint := range []bool{false, true} {
		for _, name := range names {
			dbtest.Must(db.Publish(ctx, name, []byte(name)))
			if checkpoint {
				dbtest.OK(db.Checkpoint(ctx))
			}
			if msg := dbtest.Must(sub.Poll()); msg.Channel != name || string(msg.Payload) != name || msg.Kind != pubsub.KindMessage {
				t.Errorf("sent %.40q, got %.40q", name, msg.Reply())
			}
		}
		expect(t, empty, "[pmessage   ]")
	}
}

func TestPayloadIsTheCallers(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	first, second := dbtest.Must(db.Subscribe(ctx, "c")), dbtest.Must(db.Subscribe(ctx, "c"))
	payload := []byte("same")
	dbtest.Must(db.Publish(ctx, "c", payload))
	clear(payload)
	clear(dbtest.Must(first.Poll()).Payload)
	expect(t, second, "[message c same]")
}

func TestMessagesLargerThanTheJournal(t *testing.T) {
	db, ctx := dbtest.New(t, tinyJournal), dbtest.Context(t)
	sub := dbtest.Must(dbtest.Open(t, db.Path()).Subscribe(ctx, "c"))
	sizes := []int{10, 15 << 10, 16 << 10, 3, 200 << 10, 3 << 20, 0}
	payload := func(size int) []byte { return bytes.Repeat([]byte("0123456"), size/7+1)[:size] }
	for _, size := range sizes {
		publish(t, db, "c", string(payload(size)), 1)
	}
	for _, size := range sizes {
		if msg := dbtest.Must(sub.Poll()); !bytes.Equal(msg.Payload, payload(size)) {
			t.Fatalf("the message of %d bytes came as %d other bytes", size, len(msg.Payload))
		}
	}
}

func TestLimits(t *testing.T) {
	db, ctx := dbtest.New(t, rlite.WithMaxMessageSize(4), rlite.WithMaxNameSize(3)), dbtest.Context(t)
	sub := dbtest.Must(db.Subscribe(ctx, "abc"))
	_, err := db.Publish(ctx, "abc", []byte("12345"))
	wantError(t, err, rlite.ErrMessageTooLarge)
	_, err = db.Publish(ctx, "abcd", nil)
	wantError(t, err, rlite.ErrNameTooLong)
	_, err = db.PSubscribe(ctx, "abcd")
	wantError(t, err, rlite.ErrNameTooLong)
	wantError(t, sub.Subscribe(ctx, "ok", "abcd"), rlite.ErrNameTooLong)
	_, err = db.PublishBatch(ctx, []pubsub.Publication{{Channel: "abc"}, {Channel: "abc", Payload: []byte("12345")}})
	wantError(t, err, rlite.ErrMessageTooLarge)
	publish(t, db, "ok", "", 0)
	publish(t, db, "abc", "1234", 1)
	expect(t, sub, "[message abc 1234]")
}

func TestDefaultMessageLimit(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	sub := dbtest.Must(db.Subscribe(ctx, "c"))
	payload := make([]byte, 64<<20+1)
	_, err := db.Publish(ctx, "c", payload)
	wantError(t, err, rlite.ErrMessageTooLarge)
	dbtest.Must(db.Publish(ctx, "c", payload[1:]))
	if got := dbtest.Must(sub.Poll()).Payload; !bytes.Equal(got, payload[1:]) {
		t.Errorf("64 MiB came as %d other bytes", len(got))
	}
}

func TestBatch(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	sub := dbtest.Must(db.Subscribe(ctx, "a", "b"))
	dbtest.Must(db.PSubscribe(ctx, "b"))
	counts := dbtest.Must(db.PublishBatch(ctx, []pubsub.Publication{
		{Channel: "a", Payload: []byte("1")}, {Channel: "x"}, {Channel: "b", Payload: []byte("2")}, {Channel: "a", Payload: []byte("3")},
	}))
	if !slices.Equal(counts, []int{1, 0, 2, 1}) {
		t.Errorf("deliveries: %v", counts)
	}
	expect(t, sub, "[message a 1]", "[message b 2]", "[message a 3]")
}

func TestQueries(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	first := dbtest.Must(db.Subscribe(ctx, "news", "b", ""))
	dbtest.OK(first.PSubscribe(ctx, "p*", "q*"))
	second := dbtest.Must(db.PSubscribe(ctx, "p*"))
	dbtest.OK(second.Subscribe(ctx, "news"))
	state := func() string {
		return fmt.Sprintf("%q %q %v %d", dbtest.Must(db.Channels(ctx)), dbtest.Must(db.Channels(ctx, "n*")),
			dbtest.Must(db.NumSub(ctx, "news", "b", "new", "p*")), dbtest.Must(db.NumPat(ctx)))
	}
	if got, want := state(), `["" "b" "news"] ["news"] [2 1 0 0] 2`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	dbtest.OK(first.Close())
	if got, want := state(), `["news"] ["news"] [1 0 0 0] 1`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestInfo(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	sub := dbtest.Must(db.NewSubscriber(ctx, pubsub.WithName("audit")))
	dbtest.OK(sub.Subscribe(ctx, "c"))
	for range 3 {
		publish(t, db, "c", "x", 1)
	}
	dbtest.Must(sub.Poll())
	info := dbtest.Must(db.Info(ctx)).PubSub
	s := info.Subscribers[0]
	if info.Published != 3 || s.ID != sub.ID() || s.Name != "audit" || s.PID != os.Getpid() || s.Received != 1 ||
		s.Backlog != 2 || s.BacklogBytes != 2*replySize || !slices.Equal(s.Channels, []string{"c"}) {
		t.Errorf("got %+v", info)
	}
}

func TestFilesComeAndGo(t *testing.T) {
	db := dbtest.New(t)
	sub := dbtest.Must(db.Subscribe(dbtest.Context(t), "c"))
	fifo := ".test.db." + sub.ID()
	if got := files(db); !regexp.MustCompile("^[0-9a-f]{40}$").MatchString(sub.ID()) || !slices.Equal(got, []string{fifo, fifo + ".lock", "test.db", "test.db-journal"}) {
		t.Errorf("while open: %q", got)
	}
	dbtest.OK(db.Close())
	if got := files(db); !slices.Equal(got, []string{"test.db"}) {
		t.Errorf("after Close: %q", got)
	}
}

func TestPollWaitTimesOut(t *testing.T) {
	db := dbtest.New(t)
	sub := dbtest.Must(db.Subscribe(dbtest.Context(t), "c"))
	for _, timeout := range []time.Duration{-1, 0, 20 * time.Millisecond} {
		start := time.Now()
		_, err := sub.PollWait(timeout)
		if wantError(t, err, pubsub.ErrNoMessage); time.Since(start) < timeout {
			t.Errorf("PollWait(%v) returned early", timeout)
		}
	}
	publish(t, db, "c", "x", 1)
	dbtest.Must(sub.PollWait(time.Hour))
}

func TestBlockedReceiveEnds(t *testing.T) {
	for name, want := range map[string]error{"cancel": context.Canceled, "subscriber": pubsub.ErrClosed, "database": rlite.ErrClosed} {
		t.Run(name, func(t *testing.T) {
			db := dbtest.New(t)
			ctx, cancel := context.WithCancel(dbtest.Context(t))
			defer cancel()
			sub := dbtest.Must(db.Subscribe(ctx, "c"))
			errs := make(chan error)
			for range 3 {
				go func() {
					var last error
					for _, last = range sub.Messages(ctx) {
					}
					errs <- last
				}()
			}
			_, err := sub.PollWait(20 * time.Millisecond) // by when the others are likely asleep
			wantError(t, err, pubsub.ErrNoMessage)
			switch name {
			case "cancel":
				cancel()
			case "subscriber":
				dbtest.OK(sub.Close())
				wantError(t, sub.Subscribe(ctx, "d"), pubsub.ErrClosed)
			case "database":
				dbtest.OK(db.Close())
				_, err := db.Publish(ctx, "c", nil)
				wantError(t, err, rlite.ErrClosed)
			}
			for range 3 {
				wantError(t, <-errs, want)
			}
			dbtest.OK(sub.Close())
		})
	}
}

func TestGoroutinesShareASubscriber(t *testing.T) {
	db, ctx := dbtest.New(t, tinyJournal), dbtest.Context(t)
	sub := dbtest.Must(db.Subscribe(ctx, "c"))
	const each = 2000
	var seen [4 * each]atomic.Int32
	var wg sync.WaitGroup
	for g := range 4 {
		wg.Go(func() {
			for i := range each {
				dbtest.Must(db.Publish(ctx, "c", fmt.Append(nil, g*each+i)))
			}
		})
		wg.Go(func() {
			for range each {
				var n int
				dbtest.Must(fmt.Sscan(string(dbtest.Must(sub.Receive(ctx)).Payload), &n))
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

func TestCloseUnderTraffic(t *testing.T) {
	keeper, ctx := dbtest.New(t, tinyJournal), dbtest.Context(t)
	for round := range 50 {
		db := dbtest.Must(rlite.Open(keeper.Path()))
		sub := dbtest.Must(db.Subscribe(ctx, "c"))
		var wg sync.WaitGroup
		until := func(step func() error) {
			wg.Go(func() {
				var err error
				for err == nil {
					err = step()
				}
				if !errors.Is(err, rlite.ErrClosed) {
					t.Errorf("a call during Close: %v", err)
				}
			})
		}
		until(func() error { _, err := db.Publish(ctx, "c", nil); return err })
		until(func() error { _, err := sub.Receive(ctx); return err })
		until(func() error {
			sub, err := db.Subscribe(ctx, "d")
			if err != nil {
				return err
			}
			return sub.Close()
		})
		for range round {
			dbtest.Must(sub.Receive(ctx))
		}
		dbtest.OK(db.Close())
		wg.Wait()
	}
	if got := files(keeper); len(got) != 2 {
		t.Errorf("left behind: %q", got)
	}
}

func TestDescriptorsDoNotLeak(t *testing.T) {
	path, ctx := dbtest.New(t).Path(), dbtest.Context(t)
	cycle := func() int {
		reader, writer := dbtest.Must(rlite.Open(path)), dbtest.Must(rlite.Open(path))
		sub := dbtest.Must(reader.Subscribe(ctx, "c"))
		defer time.AfterFunc(2*time.Millisecond, func() { dbtest.Must(writer.Publish(ctx, "c", nil)) }).Stop()
		dbtest.Must(sub.Receive(ctx))
		dbtest.OK(writer.Checkpoint(ctx))
		dbtest.OK(errors.Join(reader.Close(), writer.Close()))
		return len(dbtest.Must(os.ReadDir("/dev/fd")))
	}
	before := cycle()
	for range 10 {
		if after := cycle(); after > before {
			t.Fatalf("%d descriptors have become %d", before, after)
		}
	}
}

func TestAllocations(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	sub := dbtest.Must(dbtest.Open(t, db.Path()).Subscribe(ctx, "c"))
	payload := make([]byte, 64)
	if n := testing.AllocsPerRun(5000, func() { dbtest.Must(db.Publish(ctx, "c", payload)) }); n != 0 {
		t.Errorf("Publish allocates %v times", n)
	}
	if n := testing.AllocsPerRun(5000, func() { dbtest.Must(sub.Receive(ctx)) }); n != 1 {
		t.Errorf("Receive allocates %v times", n)
	}
}
