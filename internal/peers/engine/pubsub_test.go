package engine

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
)

func TestPubSubConformance(t *testing.T) { conformance.PubSub(t, onRedis) }

// wantMessages fails unless these come next: payloads, "gap", or "dropped" and a number.
func wantMessages(t *testing.T, sub *pubsub.Subscriber, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		msg, err := sub.Receive(dbtest.Context(t))
		got := string(msg.Payload)
		if dropped, ok := errors.AsType[*pubsub.DroppedError](err); ok && dropped.Count == 0 {
			got = "gap"
		} else if ok {
			got = fmt.Sprint("dropped ", dropped.Count)
		} else if err != nil {
			t.Fatalf("got the error %v, want %q", err, want)
		}
		if got != want {
			t.Fatalf("got %.40q, want %q", got, want)
		}
	}
}

func publishTo(t *testing.T, db *rlite.DB, channel, payload string, want int) {
	t.Helper()
	if n, err := db.Publish(dbtest.Context(t), channel, []byte(payload)); n != want || err != nil {
		t.Fatalf("Publish(%q, %.40q) = %d, %v; want %d", channel, payload, n, err, want)
	}
}

func TestPubSubWithOtherClients(t *testing.T) {
	s, ctx := newFixture(t), dbtest.Context(t)
	db, theirs := s.open(), s.admin.Subscribe(ctx, "out")
	defer theirs.Close()
	dbtest.Must(theirs.Receive(ctx))
	ours := dbtest.Must(db.Subscribe(ctx, "in"))
	publishTo(t, db, "out", "to them", 1)
	if msg := dbtest.Must(theirs.ReceiveMessage(ctx)); msg.Payload != "to them" {
		t.Errorf("the other client got %v", msg)
	}
	dbtest.OK(s.admin.Publish(ctx, "in", "to us").Err())
	wantMessages(t, ours, "to us")
}

func TestSubscriberIsToldOfAGap(t *testing.T) {
	for name, fault := range map[string]func(*fixture){
		"cut": func(s *fixture) { s.cut() }, "restart": (*fixture).restart, "silence": func(s *fixture) { s.silence() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, ctx := newFixture(t), dbtest.Context(t)
			url := s.url()
			if name == "silence" {
				url += "?read_timeout=2s"
			}
			sub := dbtest.Must(openURL(t, url).Subscribe(ctx, "c", "left"))
			dbtest.OK(errors.Join(sub.PSubscribe(ctx, "p*"), sub.Unsubscribe(ctx, "left")))
			db := s.openDirect()
			publishTo(t, db, "c", "before", 1)
			dbtest.Must(sub.Backlog(ctx))
			fault(s)
			wantMessages(t, sub, "before", "gap")
			for _, channel := range []string{"left", "c", "p1"} {
				dbtest.Must(db.Publish(ctx, channel, []byte(channel)))
			}
			wantMessages(t, sub, "c", "p1")
		})
	}
}

func TestFlushLeavesSubscribersAlone(t *testing.T) {
	s := newFixture(t)
	db := s.open()
	sub := dbtest.Must(db.Subscribe(dbtest.Context(t), "c"))
	publishTo(t, db, "c", "1", 1)
	s.flush()
	publishTo(t, db, "c", "2", 1)
	wantMessages(t, sub, "1", "2")
}

func TestNoMessageIsMissedSilently(t *testing.T) {
	s, ctx := newFixture(t), dbtest.Context(t)
	db, sub := s.openDirect(), dbtest.Must(s.open().Subscribe(ctx, "c"))
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for i := 0; ; i++ {
			select {
			case <-stop:
				return
			default:
				dbtest.Must(db.Publish(ctx, "c", []byte(strconv.Itoa(i))))
			}
		}
	}()
	defer func() { close(stop); <-stopped }()
	last, told := -1, false
	for received := 1; received < 2000; {
		msg, err := sub.Receive(ctx)
		if err != nil {
			wraps(t, err, pubsub.ErrDropped)
			told = true
			continue
		}
		n := dbtest.Must(strconv.Atoi(string(msg.Payload)))
		if n <= last || n > last+1 && !told {
			t.Fatalf("%d came after %d", n, last)
		}
		if last, told, received = n, false, received+1; received%100 == 0 {
			s.cut()
		}
	}
}

func TestSubscribeSurvivesACut(t *testing.T) {
	s, ctx := newFixture(t), dbtest.Context(t)
	db := s.open()
	for channel, cut := range map[string]func(string) <-chan struct{}{"unsent": s.cutBefore, "unanswered": s.cutAfter} {
		fired := cut(channel)
		sub := dbtest.Must(db.Subscribe(ctx, channel))
		<-fired
		dbtest.Must(db.Publish(ctx, channel, []byte("live")))
		wantMessages(t, sub, "live")
	}
}

func TestSubscriberReportsALongOutageAndRecovers(t *testing.T) {
	s, ctx := newFixture(t), dbtest.Context(t)
	db := s.open(redis.WithPatience(50 * time.Millisecond))
	sub := dbtest.Must(db.Subscribe(ctx, "c"))
	publishTo(t, db, "other", "", 0)
	s.setDown(true)
	_, err := sub.Receive(ctx)
	wraps(t, err, redis.ErrUnavailable)
	if _, err = db.Publish(ctx, "c", nil); !errors.Is(err, redis.ErrUnavailable) || errors.Is(err, redis.ErrUncertain) {
		t.Errorf("a publish that was never sent: %v", err)
	}
	s.setDown(false)
	testproc.Eventually(t, "the gap is told", func() bool {
		_, err := sub.Poll()
		return errors.Is(err, pubsub.ErrDropped)
	})
	publishTo(t, db, "c", "back", 1)
	wantMessages(t, sub, "back")
}

func TestPublishWaitsThroughAnOutage(t *testing.T) {
	s, ctx := newFixture(t), dbtest.Context(t)
	db := s.open()
	publishTo(t, db, "c", "", 0)
	s.setDown(true)
	sub := dbtest.Must(s.openDirect().Subscribe(ctx, "c"))
	defer time.AfterFunc(50*time.Millisecond, func() { s.setDown(false) }).Stop()
	publishTo(t, db, "c", "late", 1)
	wantMessages(t, sub, "late")
}

func TestPublishIsNeverDoubled(t *testing.T) {
	s, ctx := newFixture(t), dbtest.Context(t)
	sub := dbtest.Must(s.openDirect().Subscribe(ctx, "c"))
	for _, db := range []*rlite.DB{s.open(), s.openClient(goredis.Options{MaxRetries: 5})} {
		// A publish just after another goes alone; one after a pause goes in a pipeline.
		var err error
		for _, pause := range []time.Duration{0, 10 * time.Millisecond} {
			publishTo(t, db, "other", "", 0)
			time.Sleep(pause)
			s.cutAfter("lost reply")
			_, err = db.Publish(ctx, "c", []byte("lost reply"))
			wraps(t, err, redis.ErrUncertain)
		}
		s.cutAfter("first")
		_, err = db.PublishBatch(ctx, []pubsub.Publication{{Channel: "c", Payload: []byte("first")}, {Channel: "c", Payload: []byte("second")}})
		wraps(t, err, redis.ErrUncertain)
		publishTo(t, db, "c", "next", 1)
		wantMessages(t, sub, "lost reply", "lost reply", "first", "second", "next")
	}
}

func TestDroppingKeepsTheNoticeOfAGap(t *testing.T) {
	s, ctx := newFixture(t), dbtest.Context(t)
	sub := dbtest.Must(s.open().NewSubscriber(ctx, pubsub.WithOverflow(pubsub.DropOldest), pubsub.WithInboxLimit(1)))
	dbtest.OK(sub.Subscribe(ctx, "c"))
	s.cut()
	dbtest.OK(sub.Wait(ctx))
	for _, payload := range []string{"1", "2"} {
		dbtest.OK(s.admin.Publish(ctx, "c", payload).Err())
	}
	dbtest.Must(sub.Backlog(ctx))
	wantMessages(t, sub, "dropped 1", "gap", "2")
}

func TestServersOutputLimitIsAGap(t *testing.T) {
	s, ctx := newFixture(t, "--client-output-buffer-limit", "pubsub 64kb 0 0"), dbtest.Context(t)
	db := s.open()
	sub := dbtest.Must(db.Subscribe(ctx, "c"))
	// The messages are small because Valkey sends a large one without copying it to the buffer.
	burst := s.admin.TxPipeline()
	for range 1000 {
		burst.Publish(ctx, "c", strings.Repeat("x", 1000))
	}
	dbtest.Must(burst.Exec(ctx))
	wantMessages(t, sub, "gap")
}

func TestUnreadMessagesLeaveTheServer(t *testing.T) {
	s, ctx := newFixture(t), dbtest.Context(t)
	db := s.openDirect()
	sub := dbtest.Must(db.Subscribe(ctx, "c"))
	for round := range 3 {
		defer time.AfterFunc(20*time.Millisecond, func() { s.admin.Publish(ctx, "c", "awaited") }).Stop()
		wantMessages(t, sub, "awaited")
		publishTo(t, db, "c", "unread", 1)
		testproc.Eventually(t, fmt.Sprint("it is in the inbox in round ", round), func() bool {
			return dbtest.Must(db.Info(ctx)).PubSub.Subscribers[0].Backlog == 1
		})
		wantMessages(t, sub, "unread")
	}
}

func TestInfoHasChannelsPastTheLimit(t *testing.T) {
	s, ctx := newFixture(t), dbtest.Context(t)
	dbtest.Must(s.open().Subscribe(ctx, "a long name"))
	info := dbtest.Must(s.open(redis.WithOptions(rlite.WithMaxNameSize(4))).Info(ctx))
	same(t, info.PubSub.Channels, []pubsub.Topic{{Name: "a long name", Subscribers: 1}})
}

func TestSubscriberCannotBlock(t *testing.T) {
	_, err := onRedis(t)().NewSubscriber(t.Context(), pubsub.WithOverflow(pubsub.Block))
	wraps(t, err, errors.ErrUnsupported)
}
