// Package pipeline is a stage that moves numbered jobs to a channel and a queue with Commit, for
// the tests that kill it on each engine.
package pipeline

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// No process of the stage finishes more than jobsPerLife, so all the jobs take 200 at least.
const jobs, jobsPerLife = 30_000, 150

// Die kills this process.
func Die() {
	_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
	select {}
}

// Work is one process of the stage. It works until another goroutine kills it, wherever in a job it
// then is. It returns only if it fails, or has found no job.
func Work(db *rlite.DB, random *rand.Rand) error {
	ctx := context.Background()
	m, err := db.Durable("in").Join(ctx)
	if err != nil {
		return err
	}
	var done atomic.Int32
	go func(fatal int32) {
		for done.Load() < fatal { // it spins, so as not to wait for the worker to block
		}
		Die()
	}(1 + random.Int32N(jobsPerLife-20))
	for done.Load() < jobsPerLife {
		taken, err := m.TryReceiveBatch(ctx, min(1+random.IntN(8), jobsPerLife-int(done.Load())))
		if errors.Is(err, pubsub.ErrNoMessage) {
			time.Sleep(20 * time.Millisecond) // what the dead held may take a while to come back
			return db.Close()
		} else if err != nil {
			return err
		}
		var b rlite.Batch
		for _, job := range taken {
			b.Send(pubsub.Publication{Channel: "out", Payload: job.Payload})
			b.Put(db.Queue("out"), job.Payload)
			b.Ack(job)
		}
		if err := db.Commit(ctx, &b); err != nil && !errors.Is(err, pubsub.ErrNotHeld) { // a lease on Redis may run out
			return err
		}
		done.Add(int32(len(taken)))
	}
	select {}
}

// Test starts processes that call Work, two at a time, until all the jobs are done. Then each result
// must be on the channel once, and in the queue once.
func Test(t *testing.T, db *rlite.DB, start func(life int) *testproc.Child) {
	ctx, in, items := t.Context(), db.Durable("in"), db.Queue("out")
	out := dbtest.Must(db.Durable("out").Join(ctx, pubsub.WithChannels("out")))
	dbtest.OK(errors.Join(in.Create(ctx, pubsub.WithChannels("in"), pubsub.WithMaxAttempts(0)), items.Create(ctx, 0)))
	all := make([]pubsub.Publication, jobs)
	for i := range all {
		all[i] = pubsub.Publication{Channel: "in", Payload: []byte(strconv.Itoa(i))}
	}
	for some := range slices.Chunk(all, 1000) {
		dbtest.Must(db.PublishBatch(ctx, some))
	}

	kills, acked, progressed := 0, uint64(0), time.Now()
	for life := 0; acked < jobs; life += 2 {
		for _, child := range []*testproc.Child{start(life), start(life + 1)} {
			if err := child.Wait(); !child.Cmd.ProcessState.Exited() {
				kills++
			} else if err != nil {
				t.Fatal(err)
			}
		}
		if now := dbtest.Must(in.Info(ctx)).Acked; now > acked {
			acked, progressed = now, time.Now()
		} else if time.Since(progressed) > testproc.Patience {
			t.Fatalf("the stage is stuck after %d jobs", acked)
		}
	}

	var published, queued [][]byte
	for taken, err := out.TryReceiveBatch(ctx, 250); !errors.Is(err, pubsub.ErrNoMessage); taken, err = out.TryReceiveBatch(ctx, 250) {
		for _, d := range dbtest.Must(taken, err) {
			published = append(published, d.Payload)
		}
		dbtest.OK(out.Ack(ctx, taken...))
	}
	for taken, err := items.TryGetBatch(ctx, jobs); !errors.Is(err, queue.ErrEmpty); taken, err = items.TryGetBatch(ctx, jobs) {
		queued = append(queued, dbtest.Must(taken, err)...)
	}
	if err := errors.Join(EachOnce("the channel", published, jobs), EachOnce("the queue", queued, jobs)); err != nil || kills < 190 {
		t.Fatalf("after %d kills: %v", kills, err)
	}
	t.Logf("%d jobs, %d kills", jobs, kills)
}

// EachOnce returns an error unless payloads are the numbers below n, in any order.
func EachOnce(where string, payloads [][]byte, n int) error {
	seen := make([]bool, n)
	for _, payload := range payloads {
		i, err := strconv.Atoi(string(payload))
		if err != nil || i < 0 || i >= n || seen[i] {
			return fmt.Errorf("%s has %.20q, which is a repeat or not one of the %d numbers", where, payload, n)
		}
		seen[i] = true
	}
	if i := slices.Index(seen, false); i >= 0 {
		return fmt.Errorf("%s lacks %d, and has %d of %d", where, i, len(payloads), n)
	}
	return nil
}
