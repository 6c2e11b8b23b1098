package pubsub_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// A modelSubscriber is a subscriber of one channel, and the payloads that it is due.
type modelSubscriber struct {
	*pubsub.Subscriber
	channel string
	due     []string
}

// receive takes n messages in one of the three ways, and verifies them.
func (s *modelSubscriber) receive(t *testing.T, way, n int) {
	var reused pubsub.Message
	for n > 0 {
		var got []pubsub.Message
		switch way {
		case 0:
			got = append(got, dbtest.Must(s.Receive(t.Context())))
		case 1:
			dbtest.OK(s.ReceiveInto(t.Context(), &reused))
			got = append(got, reused)
		default:
			got = dbtest.Must(s.ReceiveBatch(t.Context(), n))
		}
		for _, msg := range got {
			if msg.Channel != s.channel || string(msg.Payload) != s.due[0] {
				t.Fatalf("got %.20q on %s, want %.20q on %s", msg.Payload, msg.Channel, s.due[0], s.channel)
			}
			s.due, n = s.due[1:], n-1
		}
	}
}

// Runs of messages to one channel take shortcuts on both sides. Here they are cut at random by all that
// ends such a shortcut.
func TestStreamsAgreeWithAModel(t *testing.T) {
	for seed, journalSize := range []int{16 << 10, 256 << 10, 4 << 20} {
		t.Run(fmt.Sprint(journalSize), func(t *testing.T) {
			t.Parallel()
			random, ctx := rand.New(rand.NewPCG(uint64(seed), 1)), dbtest.Context(t)
			first := dbtest.New(t, rlite.WithJournalSize(journalSize))
			dbs := []*rlite.DB{first, dbtest.Open(t, first.Path()), dbtest.Open(t, first.Path())}
			subs, sent := make([]*modelSubscriber, 4), 0
			replace := func(i int, db *rlite.DB, channel string) {
				if subs[i] != nil {
					dbtest.OK(subs[i].Close())
				}
				policy := pubsub.WithOverflow(pubsub.Overflow(random.IntN(3)))
				subs[i] = &modelSubscriber{Subscriber: dbtest.Must(db.NewSubscriber(ctx, policy)), channel: channel}
				dbtest.OK(subs[i].Subscribe(ctx, channel))
			}
			for i := range subs {
				replace(i, dbs[i%2], "a")
			}
			for range 300 {
				db, channel, i := dbs[random.IntN(len(dbs))], "aab"[random.IntN(3):][:1], random.IntN(len(subs))
				switch action := random.IntN(40); {
				case action == 0:
					dbtest.OK(db.Checkpoint(ctx))
				case action < 4:
					replace(i, db, channel)
				case action < 22:
					subs[i].receive(t, random.IntN(3), min(len(subs[i].due), random.IntN(2000)))
				default:
					size, spread := 1<<random.IntN(9), 1+random.IntN(2)*300
					for range 1 << random.IntN(11) {
						if sent++; random.IntN(500) == 0 {
							size = 40 << 10 >> random.IntN(6)
						}
						payload, want := fmt.Sprint(sent%10, strings.Repeat("x", size+random.IntN(spread)), sent), 0
						for _, s := range subs {
							if s.channel == channel {
								s.due, want = append(s.due, payload), want+1
							}
						}
						publish(t, db, channel, payload, want)
						size = min(size, 256)
					}
				}
			}
			for _, s := range subs {
				if n := dbtest.Must(s.Backlog(ctx)); n != len(s.due) {
					t.Fatalf("the backlog is %d, want %d", n, len(s.due))
				}
				s.receive(t, 2, len(s.due))
			}
		})
	}
}

// A stream finds room for many messages at once, and must not take more than there is.
func TestLimitIsExactInAStream(t *testing.T) {
	t.Parallel()
	for _, room := range []int{3, 40, 2500} {
		db, ctx := dbtest.New(t), dbtest.Context(t)
		sub := limited(t, dbtest.Open(t, db.Path()), pubsub.CutOff, int64(room))
		for range room {
			publish(t, db, "c", "x", 1)
		}
		publish(t, db, "c", "x", 0)
		if got := dbtest.Must(sub.ReceiveBatch(ctx, 2*room)); len(got) != room {
			t.Errorf("the inbox took %d messages, want %d", len(got), room)
		}
		if _, err := sub.Poll(); !errors.Is(err, pubsub.ErrOverflow) {
			t.Errorf("after its messages the subscriber gets %v", err)
		}
	}
}

// The publisher finds the oldest messages among records that it has skipped.
func TestStreamDropsExactlyTheOldest(t *testing.T) {
	t.Parallel()
	const room, sent = 2500, 6000
	db := dbtest.New(t)
	sub := limited(t, dbtest.Open(t, db.Path()), pubsub.DropOldest, room)
	for i := range sent {
		publish(t, db, "c", fmt.Sprint(i%7), 1)
	}
	_, err := sub.Poll()
	if dropped, ok := errors.AsType[*pubsub.DroppedError](err); !ok || dropped.Count != sent-room {
		t.Fatalf("got %v, want %d dropped", err, sent-room)
	}
	for i := sent - room; i < sent; i++ {
		if got := string(dbtest.Must(sub.Poll()).Payload); got != fmt.Sprint(i%7) {
			t.Fatalf("message %d is %s", i, got)
		}
	}
}

// Neither side has a maintenance tick to make up for a lost wake-up.
func TestBlockedStreamGoesOnAsItIsRead(t *testing.T) {
	t.Parallel()
	const room, sent = 50, 20_000
	path, ctx := dbtest.New(t).Path(), dbtest.Context(t)
	readerStore, reader := withoutMaintenance(path)
	defer readerStore.Close()
	writerStore, writer := withoutMaintenance(path)
	defer writerStore.Close()
	config := engine.InboxConfig{InboxLimit: room * replySize, Overflow: engine.Block}
	sub := (*pubsub.Subscriber)(dbtest.Must(engine.NewSubscriber(ctx, reader, config, engine.KindMessage, []string{"c"})))
	var publishing sync.WaitGroup
	defer publishing.Wait()
	publishing.Go(func() {
		for i := range sent {
			dbtest.Must(writer.Publish(ctx, "c", fmt.Append(nil, i%7)))
		}
	})
	for i := 0; i < sent; {
		for _, msg := range dbtest.Must(sub.ReceiveBatch(ctx, 1+i%20)) {
			if string(msg.Payload) != fmt.Sprint(i%7) {
				t.Errorf("message %d is %s", i, msg.Payload)
			}
			i++
		}
	}
}
