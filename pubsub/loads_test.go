package pubsub_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/rlitego/rlite-go/gc"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// A publisher that uses many channels reads all subscriptions into its cache. They change while it
// does so, and afterwards.
func TestManyChannelsFollowChanges(t *testing.T) {
	t.Parallel()
	db, ctx, random := dbtest.New(t), dbtest.Context(t), rand.New(rand.NewPCG(2, 2))
	other := dbtest.Open(t, db.Path())
	const channels = 3000
	name := func() string { return fmt.Sprint("c", random.IntN(channels)) }
	type reader struct {
		*pubsub.Subscriber
		channels map[string]bool
		want     []string
	}
	var readers [3]reader
	replace := func(r *reader, names int) {
		*r = reader{Subscriber: dbtest.Must(other.NewSubscriber(ctx)), channels: map[string]bool{}}
		var all []string
		for range names {
			all = append(all, name())
			r.channels[all[len(all)-1]] = true
		}
		dbtest.OK(r.Subscribe(ctx, all...))
	}
	for i, names := range []int{channels, channels / 10, 5} {
		replace(&readers[i], names)
	}
	for step := range 20_000 {
		channel, r := name(), &readers[random.IntN(len(readers))]
		switch n := random.IntN(2000); {
		case n < 20:
			dbtest.OK(r.Subscribe(ctx, channel))
			r.channels[channel] = true
		case n < 40:
			dbtest.OK(r.Unsubscribe(ctx, channel))
			delete(r.channels, channel)
		case n == 40:
			dbtest.OK(r.PSubscribe(ctx, "c1*"))
		case n == 41:
			dbtest.OK(r.PUnsubscribe(ctx))
		case n == 42 && r != &readers[0]:
			expect(t, r.Subscriber, r.want...)
			dbtest.OK(r.Close())
			replace(r, 100)
		}
		deliveries := 0
		for i := range readers {
			r := &readers[i]
			if r.channels[channel] {
				r.want, deliveries = append(r.want, fmt.Sprintf("[message %s %d]", channel, step)), deliveries+1
			}
			if strings.HasPrefix(channel, "c1") && slices.Contains(r.Patterns(), "c1*") {
				r.want, deliveries = append(r.want, fmt.Sprintf("[pmessage c1* %s %d]", channel, step)), deliveries+1
			}
		}
		publish(t, db, channel, fmt.Sprint(step), deliveries)
	}
	for _, r := range readers {
		expect(t, r.Subscriber, r.want...)
	}
}

// Handles skip each other's bursts of messages, until one has to drop some of those messages.
func TestBurstsOfOthersAreCountedAndDropped(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t), dbtest.Context(t)
	other, reader := dbtest.Open(t, db.Path()), dbtest.Open(t, db.Path())
	const room, size = 1000, len("*3\r\n$7\r\nmessage\r\n$1\r\nc\r\n$5\r\n00000\r\n")
	sub := dbtest.Must(reader.NewSubscriber(ctx, pubsub.WithInboxLimit(int64(room*size)), pubsub.WithOverflow(pubsub.DropOldest)))
	dbtest.OK(sub.Subscribe(ctx, "c"))
	var want []string
	for i := range room + 250 {
		if want = append(want, fmt.Sprintf("[message c %05d]", i)); i < 900 {
			publish(t, db, "c", fmt.Sprintf("%05d", i), 1)
		} else {
			publish(t, other, "c", fmt.Sprintf("%05d", i), 1)
		}
	}
	_, err := sub.Poll()
	dbtest.WantError(t, err, pubsub.ErrDropped, "250")
	expect(t, sub, want[250:]...)
}

func TestReceiveIntoDoesNotAllocate(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	sub := dbtest.Must(dbtest.Open(t, db.Path()).Subscribe(ctx, "c"))
	payload, msg := make([]byte, 1000), pubsub.Message{}
	if n := testing.AllocsPerRun(1000, func() {
		dbtest.Must(db.Publish(context.Background(), "c", payload))
		dbtest.OK(sub.ReceiveInto(ctx, &msg))
	}); n != 0 {
		t.Errorf("ReceiveInto allocates %v times", n)
	}
}

// A gateway's new subscribers take over the files of its old ones.
func TestReplacedSubscribersAreWokenAndLeaveNoFiles(t *testing.T) {
	t.Parallel()
	ctx, path := dbtest.Context(t), filepath.Join(t.TempDir(), "db")
	gateway, publisher := dbtest.Open(t, path), dbtest.Open(t, path)
	subs := make([]*pubsub.Subscriber, 120)
	for i := range subs {
		subs[i] = dbtest.Must(gateway.Subscribe(ctx, "quiet"))
	}
	for i := range 200 {
		old, ended := subs[i%len(subs)], make(chan error)
		go func() { _, err := old.Receive(ctx); ended <- err }()
		dbtest.OK(old.Close())
		if err := <-ended; !errors.Is(err, rlite.ErrClosed) {
			t.Fatalf("Receive on a closed subscriber: %v", err)
		}
		if i >= len(subs) { // its rows may still be there
			publish(t, publisher, strconv.Itoa(i-len(subs)), "", 0)
		}
		channel := strconv.Itoa(i)
		sub := dbtest.Must(gateway.Subscribe(ctx, channel))
		subs[i%len(subs)] = sub
		name := filepath.Join(filepath.Dir(path), ".db."+sub.ID())
		if held, err := gc.Held(name + ".lock"); !held || err != nil || dbtest.Must(os.Stat(name)).Mode()&os.ModeNamedPipe == 0 {
			t.Fatalf("subscriber %d lacks its lock or its FIFO: %v", i, err)
		}
		go func() { _, err := sub.Receive(ctx); ended <- err }()
		if n := dbtest.Must(publisher.Publish(ctx, channel, nil)); n != 1 {
			t.Fatalf("%d deliveries to subscriber %d", n, i)
		}
		dbtest.OK(<-ended)
	}
	for _, sub := range subs {
		dbtest.OK(sub.Close())
	}
	if left := dbtest.Must(filepath.Glob(filepath.Join(filepath.Dir(path), ".db.*"))); len(left) > 0 {
		t.Errorf("files are left: %q", left)
	}
	testproc.Eventually(t, "their rows are gone", func() bool { return rowsIn(t, publisher, "subscriptions") == 0 })
}

// A busy gateway's readers are woken within their process, and not through their FIFOs.
func TestBusyGatewayGetsEveryMessageAndStopsWithItsContext(t *testing.T) {
	t.Parallel()
	const readers, each = 50, 400
	publisher := dbtest.New(t)
	gateway := dbtest.Open(t, publisher.Path())
	ctx, cancel := context.WithCancel(dbtest.Context(t))
	defer cancel()
	var reading, waiting sync.WaitGroup
	for i := range readers {
		sub := dbtest.Must(gateway.Subscribe(ctx, strconv.Itoa(i)))
		reading.Add(1)
		waiting.Go(func() {
			for n := range each {
				if msg, err := sub.Receive(ctx); err != nil || string(msg.Payload) != strconv.Itoa(n) {
					t.Errorf("message %d of reader %d is %q, with the error %v", n, i, msg.Payload, err)
					break
				}
			}
			reading.Done()
			if _, err := sub.Receive(ctx); !errors.Is(err, context.Canceled) {
				t.Errorf("the last Receive of reader %d gives %v", i, err)
			}
		})
	}
	for n := range readers * each {
		publish(t, publisher, strconv.Itoa(n%readers), strconv.Itoa(n/readers), 1)
	}
	reading.Wait()
	cancel()
	waiting.Wait()
}
