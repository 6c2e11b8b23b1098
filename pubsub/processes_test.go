package pubsub_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

var background = context.Background()

const perPublisher = 5000

// numberer publishes its number and a counter.
var numberer = testproc.NewRole("numberer", func(args []string) error {
	db := dbtest.Must(rlite.Open(args[0]))
	fmt.Println("ready")
	testproc.Hear()
	for i := range uint32(perPublisher) {
		if n := dbtest.Must(db.Publish(background, "c", binary.BigEndian.AppendUint32([]byte(args[1]), i))); n != 4 {
			return fmt.Errorf("%d deliveries", n)
		}
	}
	return db.Close()
})

// verifier checks each numberer's counter, and prints a checksum of the order.
var verifier = testproc.NewRole("verifier", func(args []string) error {
	db := dbtest.Must(rlite.Open(args[0]))
	sub := dbtest.Must(db.Subscribe(background, "c"))
	fmt.Println("ready")
	next, order := map[byte]uint32{}, crc32.NewIEEE()
	for i := range 4 * perPublisher {
		if args[1] == "0" && i%3000 == 0 { // one falls behind, and reads from bbolt
			time.Sleep(20 * time.Millisecond)
		}
		payload := dbtest.Must(sub.Receive(background)).Payload
		if got := binary.BigEndian.Uint32(payload[1:]); got != next[payload[0]] {
			return fmt.Errorf("publisher %c: got %d, want %d", payload[0], got, next[payload[0]])
		}
		next[payload[0]]++
		order.Write(payload)
	}
	fmt.Println(order.Sum32(), dbtest.Must(sub.Backlog(context.Background())))
	testproc.Hear()
	return db.Close()
})

// printer prints its id, and then the payloads on the channel "c".
var printer = testproc.NewRole("printer", func(args []string) error {
	sub := dbtest.Must(dbtest.Must(rlite.Open(args[0])).Subscribe(background, "c", "quiet"))
	dbtest.OK(sub.PSubscribe(background, "p*"))
	fmt.Println(sub.ID())
	for {
		fmt.Printf("%s\n", dbtest.Must(sub.Receive(background)).Payload)
	}
})

// blocker makes publishers wait, and never reads.
var blocker = testproc.NewRole("blocker", func(args []string) error {
	db := dbtest.Must(rlite.Open(args[0]))
	sub := dbtest.Must(db.NewSubscriber(background, pubsub.WithInboxLimit(1), pubsub.WithOverflow(pubsub.Block)))
	dbtest.OK(sub.Subscribe(background, "c"))
	fmt.Println("ready")
	testproc.Hear()
	return db.Close()
})

func TestFourByFour(t *testing.T) {
	db := dbtest.New(t, tinyJournal)
	var subscribers, publishers []*testproc.Child
	for i := range 4 {
		subscribers = append(subscribers, verifier.Start(t, db.Path(), strconv.Itoa(i)))
		publishers = append(publishers, numberer.Start(t, db.Path(), strconv.Itoa(i)))
	}
	for _, child := range slices.Concat(subscribers, publishers) {
		child.Expect("ready")
	}
	for _, child := range publishers {
		child.Say("go")
	}
	for _, child := range publishers {
		child.Finish()
	}
	order := subscribers[0].Line()
	if !strings.HasSuffix(order, " 0") {
		t.Errorf("messages left over: %s", order)
	}
	for _, child := range subscribers[1:] {
		child.Expect(order)
	}
	if info := dbtest.Must(db.Info(dbtest.Context(t))); info.Generation < 5 {
		t.Errorf("only %d checkpoints reached bbolt", info.Generation)
	}
}

// withoutMaintenance opens pub/sub with no maintenance tick, so a lost wake-up hangs.
func withoutMaintenance(path string) (*store.Store, engine.PubSub) {
	s := dbtest.Must(store.Open(path, store.Options{MaintenanceInterval: time.Hour, JournalSize: 64 << 10}))
	return s, onfile.Engines(s, engine.Config{}).PubSub
}

// echo answers each message on "ping" on the channel that its payload names,
// after about as long as a subscriber takes to fall asleep.
var echo = testproc.NewRole("echo", func(args []string) error {
	_, e := withoutMaintenance(args[0])
	sub := (*pubsub.Subscriber)(dbtest.Must(engine.NewSubscriber(background, e, engine.InboxConfig{}, engine.KindMessage, []string{"ping"})))
	fmt.Println("ready")
	for random := rand.New(rand.NewPCG(1, 2)); ; {
		msg := dbtest.Must(sub.Receive(background))
		pauseLikeSpin(random)
		if n := dbtest.Must(e.Publish(background, string(msg.Payload), nil)); n != 1 {
			return fmt.Errorf("%d deliveries on %s", n, msg.Payload)
		}
	}
})

// pauseLikeSpin pauses for about as long as a waiter takes to fall asleep, so that a
// publish races with that moment.
func pauseLikeSpin(random *rand.Rand) {
	pause := time.Duration(random.IntN(3000))
	if random.IntN(2) == 0 {
		pause = time.Duration(random.IntN(150)) * time.Microsecond
	}
	for start := time.Now(); time.Since(start) < pause; {
	}
}

func TestNoWakeUpIsLost(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	path := db.Path()
	dbtest.OK(db.Close()) // or its maintenance tick would wake the others
	echo.Start(t, path).Expect("ready")
	s, e := withoutMaintenance(path)
	defer s.Close()
	random := rand.New(rand.NewPCG(3, 4))
	for i := range 2000 {
		channel := "pong" + strconv.Itoa(i)
		sub := (*pubsub.Subscriber)(dbtest.Must(engine.NewSubscriber(ctx, e, engine.InboxConfig{}, engine.KindMessage, []string{channel})))
		for range 3 { // the first the instant that Subscribe returns
			dbtest.Must(e.Publish(ctx, "ping", []byte(channel)))
			if _, err := sub.Receive(ctx); err != nil {
				t.Fatalf("round %d: %v", i, err)
			}
			pauseLikeSpin(random)
		}
		dbtest.OK(sub.Close())
	}
}

// plainBolt reads a checkpointed database with nothing but bbolt.
func plainBolt(t *testing.T, db *rlite.DB) map[string][][]byte {
	dbtest.OK(db.Checkpoint(dbtest.Context(t)))
	plain := dbtest.Must(bolt.Open(db.Path(), 0o600, &bolt.Options{ReadOnly: true, Timeout: time.Second}))
	defer plain.Close()
	rows := map[string][][]byte{}
	dbtest.OK(plain.View(func(tx *bolt.Tx) error {
		return tx.ForEach(func(name []byte, b *bolt.Bucket) error {
			rows[string(name)] = nil
			return b.ForEach(func(k, v []byte) error {
				rows[string(name)] = append(rows[string(name)], slices.Concat(k, []byte("="), v))
				return nil
			})
		})
	}))
	return rows
}

func TestPlainBoltReadsTheBuckets(t *testing.T) {
	db, ctx := dbtest.New(t), dbtest.Context(t)
	sub := dbtest.Must(db.Subscribe(ctx, "news"))
	dbtest.OK(sub.PSubscribe(ctx, "n*"))
	publish(t, db, "news", "hi", 2)
	rows := plainBolt(t, db)
	for bucket, wants := range map[string][]string{
		"subscribers":   {"\x04news" + sub.ID() + "="},
		"psubscribers":  {"\x02n*" + sub.ID() + "="},
		"subscriptions": {sub.ID() + "cnews=", sub.ID() + "pn*="},
		"messages": {
			sub.ID(),
			"*3\r\n$7\r\nmessage\r\n$4\r\nnews\r\n$2\r\nhi\r\n",
			"*4\r\n$8\r\npmessage\r\n$2\r\nn*\r\n$4\r\nnews\r\n$2\r\nhi\r\n",
		},
	} {
		for _, want := range wants {
			if !bytes.Contains(bytes.Join(rows[bucket], nil), []byte(want)) {
				t.Errorf("%s lacks %q: %q", bucket, want, rows[bucket])
			}
		}
	}
	expect(t, sub, "[message news hi]", "[pmessage n* news hi]")
	if left := plainBolt(t, db)["messages"]; len(left) > 0 {
		t.Errorf("read messages are kept: %q", left)
	}
}

func TestKilledSubscriberIsRemoved(t *testing.T) {
	ctx := dbtest.Context(t)
	for name, notice := range map[string]func(*testing.T, *rlite.DB){
		"publish":    func(t *testing.T, db *rlite.DB) { publish(t, db, "c", "after", 1) },
		"open":       func(t *testing.T, db *rlite.DB) { dbtest.Open(t, db.Path()) },
		"checkpoint": func(_ *testing.T, db *rlite.DB) { dbtest.OK(db.Checkpoint(ctx)) },
		"numsub": func(t *testing.T, db *rlite.DB) {
			if n := dbtest.Must(db.NumSub(ctx, "quiet")); n[0] != 1 {
				t.Errorf("%d subscribers, want 1", n[0])
			}
		},
		"gc": func(t *testing.T, db *rlite.DB) {
			if n := dbtest.Must(db.GC(ctx)); n != 1 {
				t.Errorf("removed %d, want 1", n)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			db := dbtest.New(t)
			victim, survivor := printer.Start(t, db.Path()), printer.Start(t, db.Path())
			id := victim.Line()
			survivor.Line()
			dbtest.Stop(victim, db) // so that it leaves a message in bbolt
			publish(t, db, "c", "before", 2)
			dbtest.OK(db.Checkpoint(ctx))
			survivor.Expect("before")
			victim.Kill()

			notice(t, db)
			if left := dbtest.Must(filepath.Glob(filepath.Join(filepath.Dir(db.Path()), "*"+id+"*"))); len(left) > 0 {
				t.Errorf("files left: %q", left)
			}
			if name == "publish" {
				survivor.Expect("after")
			}
			if n := dbtest.Must(db.GC(ctx)); n != 0 {
				t.Errorf("the rows of %d were left", n)
			}
			for bucket, rows := range plainBolt(t, db) {
				if bytes.Contains(bytes.Join(rows, nil), []byte(id)) {
					t.Errorf("%s still has the dead subscriber", bucket)
				}
			}
		})
	}
}

func TestStoppedSubscriberCatchesUp(t *testing.T) {
	db := dbtest.New(t, tinyJournal)
	child := printer.Start(t, db.Path())
	child.Line()
	dbtest.Stop(child, db)
	other := dbtest.Must(db.Subscribe(dbtest.Context(t), "c"))
	const total = 5000
	for i := range total {
		publish(t, db, "c", strconv.Itoa(i), 2)
		expect(t, other, "[message c "+strconv.Itoa(i)+"]")
	}
	child.Continue()
	for i := range total {
		child.Expect(strconv.Itoa(i))
	}
}
