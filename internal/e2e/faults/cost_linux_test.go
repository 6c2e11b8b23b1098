package faults

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"sync"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/rlitego/rlite-go/internal/store/boltfile"
	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// The tests that count what the whole process allocates or writes are not parallel.

func allocated() uint64 {
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return stats.TotalAlloc
}

// A checkpoint allocates about three times what it writes, so one that wrote all the
// subscriptions' copies at once would allocate 144 MiB or more.
func TestCheckpointMemoryDoesNotGrowWithFanOut(t *testing.T) {
	const subscriptions, limit = 48, 64 << 20
	for size, count := range map[int]int{3 << 20: 1, 1 << 10: 1024} {
		db := dbtest.New(t)
		for i := range subscriptions {
			dbtest.OK(db.Durable(fmt.Sprint(i)).Create(background, pubsub.WithChannels("news")))
		}
		var mu sync.Mutex // guards before and most
		before, most := allocated(), uint64(0)
		failpoint.Set(func(step string) error {
			if step == "checkpoint.folded" {
				mu.Lock()
				defer mu.Unlock()
				now := allocated()
				before, most = now, max(most, now-before)
			}
			return nil
		})
		for payload := make([]byte, size); count > 0; count-- {
			dbtest.Must(db.Publish(background, "news", payload))
		}
		dbtest.OK(db.Checkpoint(background))
		failpoint.Set(nil)
		mu.Lock()
		if t.Logf("messages of %d bytes: at most %d KiB for a checkpoint", size, most>>10); most == 0 || most > limit {
			t.Errorf("want at most %d KiB", limit>>10)
		}
		mu.Unlock()
	}
}

func bytesWritten() (n int) {
	_, rest, _ := strings.Cut(string(dbtest.Must(os.ReadFile("/proc/self/io"))), "wchar:")
	dbtest.Must(fmt.Sscan(rest, &n))
	return n
}

// bbolt writes its whole list of free pages at every commit: 2 KiB for each free MiB.
func TestCheckpointWritesDoNotGrowAfterAPurge(t *testing.T) {
	db := dbtest.New(t)
	jobs := db.Durable("jobs")
	dbtest.OK(jobs.Create(background, pubsub.WithChannels("news")))
	dbtest.OK(db.Queue("other").Create(background, 0))
	cost := func() (n int) {
		for range 3 {
			dbtest.OK(db.Queue("other").Put(background, []byte("x")))
			before := bytesWritten()
			dbtest.OK(db.Checkpoint(background))
			n = bytesWritten() - before
		}
		return n
	}
	fresh, payload := cost(), make([]byte, 1<<20)
	for range 48 {
		dbtest.Must(db.Publish(background, "news", payload))
	}
	dbtest.OK(db.Checkpoint(background))
	dbtest.Must(jobs.Purge(background))
	if purged := cost(); purged > fresh+48<<10 {
		t.Errorf("a checkpoint of one byte wrote %d bytes at first, and %d after the purge", fresh, purged)
	}
}

// bbolt keeps at least two values in a leaf, and cannot read a leaf of more than 2 GiB.
func TestNoValueIsLargerThanAChunk(t *testing.T) {
	t.Parallel()
	ctx, db, payload := dbtest.Context(t), dbtest.New(t), make([]byte, 3*boltfile.ChunkSize)
	dbtest.Must(db.Subscribe(ctx, "news"))
	dbtest.OK(db.Queue("q").Create(ctx, 0))
	member := dbtest.Must(db.Durable("jobs").Join(ctx, pubsub.WithChannels("news"), pubsub.WithMaxAttempts(1)))
	for range 3 {
		dbtest.Must(db.Publish(ctx, "news", payload))
		dbtest.OK(db.Queue("q").Put(ctx, payload))
		dbtest.Must(db.Endpoint("e").Send(ctx, rpc.Message{Payload: payload}))
	}
	// Of each kind one waits, one is held, and one is parked, released or answered.
	dbtest.Must(member.Receive(ctx))
	dbtest.Must(db.Queue("q").Reserve(ctx, 1))
	dbtest.Must(db.Endpoint("e").Collect(ctx))
	dbtest.OK(errors.Join(
		dbtest.Must(member.Receive(ctx)).Nak(ctx),
		dbtest.Must(db.Queue("q").Reserve(ctx, 1)).Release(ctx),
		dbtest.Must(db.Endpoint("e").Collect(ctx)).Respond(ctx, rpc.Message{Payload: payload}),
	))
	for id := range uint32(20_000) { // all of one priority
		dbtest.Must(db.PriorityQueue("p").Update(ctx, id, 1))
	}
	dbtest.OK(db.Checkpoint(ctx))

	file := dbtest.Must(bolt.Open(db.Path(), 0, &bolt.Options{ReadOnly: true}))
	defer file.Close()
	const trailer = 32 // references and checksum
	total := 0
	dbtest.OK(file.View(func(tx *bolt.Tx) error {
		return tx.ForEach(func(name []byte, b *bolt.Bucket) error {
			return b.ForEach(func(key, value []byte) error {
				if total += len(value); len(value) > boltfile.ChunkSize+trailer {
					t.Errorf("the row %q in %s has %d bytes", key, name, len(value))
				}
				return nil
			})
		})
	}))
	if total < 7*len(payload) {
		t.Errorf("the file has only %d bytes of values", total)
	}
}
