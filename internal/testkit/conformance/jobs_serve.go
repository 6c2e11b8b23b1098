package conformance

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// serve runs Serve on a handle of its own. The function that it returns ends Serve's context, and
// waits for Serve to return nil.
func (t *durableTest) serve(handler pubsub.Handler, options ...pubsub.DurableOption) (stop func()) {
	ctx, cancel := context.WithCancel(t.ctx)
	sub, done := t.open().Durable("jobs"), make(chan error, 1)
	go func() { done <- sub.Serve(ctx, handler, options...) }()
	return func() {
		cancel()
		dbtest.OK(<-done)
	}
}

func (t *durableTest) create(options ...pubsub.DurableOption) {
	dbtest.OK(t.sub.Create(t.ctx, append(options, pubsub.WithChannels("c"))...))
}

func (t *durableTest) awaitFinished(n int) {
	t.Helper()
	testproc.Eventually(t.T, "all jobs are finished", func() bool {
		info := dbtest.Must(t.sub.Info(t.ctx))
		return int(info.Acked)+int(info.Parked) == n
	})
}

func serveOutcomes(t *durableTest) {
	t.create(pubsub.WithMaxAttempts(2))
	t.publish("aefgpsxn")
	stop := t.serve(func(ctx context.Context, job pubsub.Delivery) error {
		switch job.Payload[0] {
		case 'e':
			return fmt.Errorf("failure %d", job.Attempt)
		case 'f':
			if job.Attempt == 1 {
				return errors.New("once")
			}
		case 'g':
			runtime.Goexit()
		case 'p':
			panic("poison")
		case 's':
			return job.Ack(ctx)
		case 'x':
			return fmt.Errorf("wrapped: %w", pubsub.Permanent(errors.New("hopeless")))
		case 'n':
			return job.Nak(ctx)
		}
		return nil
	}, pubsub.WithBackoff(0, 0))
	t.awaitFinished(8)
	stop()
	t.wantParked("e 2 failure 2", "g 2 panic: runtime.Goexit", "p 2 panic: poison", "x 1 wrapped: hopeless", "n 2 the member gave it back")
}

func serveConcurrency(t *durableTest) {
	t.create()
	t.publish("12345")
	started, finish := make(chan struct{}, 5), make(chan struct{})
	stop := t.serve(func(context.Context, pubsub.Delivery) error {
		started <- struct{}{}
		<-finish
		return nil
	}, pubsub.WithConcurrency(3))
	for range 3 {
		<-started
	}
	t.counts("backlog 2 unacked 3")
	finish <- struct{}{}
	<-started
	t.counts("backlog 1 unacked 3 retrying 0 parked 0 acked 1")
	close(finish)
	t.awaitFinished(5)
	stop()
}

func serveBackoff(t *durableTest) {
	const first = 8 * time.Millisecond
	t.create(pubsub.WithMaxAttempts(5))
	t.publish("1")
	stop := t.serve(func(_ context.Context, job pubsub.Delivery) error {
		if job.Attempt > 1 {
			if waited, least := time.Since(job.FailedAt), first<<(job.Attempt-2)/2; waited < least {
				t.Errorf("attempt %d came after %v, want at least %v", job.Attempt, waited, least)
			}
		}
		return errors.New("again")
	}, pubsub.WithBackoff(first, time.Hour))
	t.awaitFinished(1)
	stop()
}

func serveDrains(t *durableTest) {
	t.create(pubsub.WithMaxAttempts(1))
	t.publish("12")
	serving, stop := context.WithCancel(t.ctx)
	dbtest.OK(t.sub.Serve(serving, func(ctx context.Context, _ pubsub.Delivery) error {
		stop()
		return ctx.Err() // which is nil
	}))
	t.counts("backlog 1 unacked 0 retrying 0 parked 0 acked 1")

	for round := range 14 { // more shutdowns than closes are free
		serving, stop := context.WithCancel(t.ctx)
		dbtest.OK(t.sub.Serve(serving, func(ctx context.Context, _ pubsub.Delivery) error {
			if stop(); round%2 == 0 {
				return serving.Err()
			}
			if <-ctx.Done(); !errors.Is(context.Cause(ctx), pubsub.ErrDrainTimeout) {
				t.Errorf("the cause is %v", context.Cause(ctx))
			}
			return errors.New("interrupted")
		}, pubsub.WithDrainTimeout(time.Millisecond)))
		stop()
		t.counts("backlog 0 unacked 0 retrying 1 parked 0")
	}
}

// A job that outlasts its deadline is delivered once. If the machine stalls for most of a deadline
// the job is rightly lost, and the test starts again with a longer one.
func serveExtends(t *durableTest) {
	t.create()
	for deadline := 150 * time.Millisecond; ; deadline *= 2 {
		t.publish("1")
		serving, stop := context.WithCancel(t.ctx)
		dbtest.OK(t.sub.Serve(serving, func(context.Context, pubsub.Delivery) error {
			stop()
			time.Sleep(2 * deadline)
			return nil
		}, pubsub.WithAckDeadline(deadline)))
		if stop(); dbtest.Must(t.sub.Info(t.ctx)).Acked == 1 {
			return
		}
		dbtest.Must(t.sub.Purge(t.ctx))
	}
}

func serveKeys(t *durableTest) {
	const keys, each = 8, 60
	t.create()
	var words strings.Builder
	for i := range keys * each {
		fmt.Fprintf(&words, "%c%d ", 'a'+i%keys, i/keys)
	}
	var running [keys]sync.Mutex
	var next [keys]atomic.Int32
	handler := func(_ context.Context, job pubsub.Delivery) error {
		k, n := job.Key[0]-'a', dbtest.Must(strconv.Atoi(string(job.Payload[1:])))
		if !running[k].TryLock() {
			t.Errorf("%s runs beside another of its key", job.Payload)
			return nil
		}
		defer running[k].Unlock()
		if runtime.Gosched(); int(next[k].Load()) != n {
			t.Errorf("%s comes when %d is due", job.Payload, next[k].Load())
		} else if n%7 == 3 && job.Attempt == 1 {
			return errors.New("again")
		}
		next[k].Add(1)
		return nil
	}
	for range 2 {
		defer t.serve(handler, pubsub.WithConcurrency(3), pubsub.WithBackoff(time.Millisecond, time.Millisecond))()
	}
	t.sendKeyed(words.String())
	t.awaitFinished(keys * each)
}

func serveReady(t *durableTest) {
	ready := false
	stop := t.serve(func(context.Context, pubsub.Delivery) error {
		if !ready {
			return pubsub.Permanent(errors.New("a job came before ready had returned"))
		}
		return nil
	}, pubsub.WithChannels("c"), pubsub.WithReady(func() {
		t.publish("a") // the subscription did not exist before Serve
		ready = true
	}))
	testproc.Eventually(t.T, "the job is finished", func() bool {
		info, _ := t.sub.Info(t.ctx) // it may not exist yet
		return info.Acked+uint64(info.Parked) == 1
	})
	stop()
	t.wantParked()
	dbtest.WantError(t.T, errorOf(t.sub.Join(t.ctx, pubsub.WithReady(func() {}))), nil, "only for Serve")
	dbtest.WantError(t.T, t.sub.Serve(t.ctx, nil), nil, "handler is nil")
}

func serveSettings(t *durableTest) {
	succeed := func(context.Context, pubsub.Delivery) error { return nil }
	t.is(t.sub.Serve(t.ctx, succeed), pubsub.ErrNotFound)
	for i, bad := range []pubsub.DurableOption{
		pubsub.WithConcurrency(0), pubsub.WithDrainTimeout(0), pubsub.WithBackoff(-1, 1), pubsub.WithBackoff(2, 1), pubsub.WithMaxAttempts(-1),
	} {
		if t.sub.Serve(t.ctx, succeed, pubsub.WithChannels("c"), bad) == nil {
			t.Errorf("option %d was accepted", i)
		}
	}
	dbtest.WantError(t.T, errorOf(t.sub.Join(t.ctx, pubsub.WithChannels("c"), pubsub.WithConcurrency(2))), nil, "only for Serve")

	// Each run ends when its subscription is deleted or its database closed.
	run := func(want pubsub.Overflow, end func(*rlite.DB) error, wantErr error, options ...pubsub.DurableOption) {
		db, done := t.open(), make(chan error, 1)
		go func() { done <- db.Durable("jobs").Serve(t.ctx, succeed, append(options, pubsub.WithChannels("c"))...) }()
		var info pubsub.DurableInfo
		testproc.Eventually(t.T, "Serve has joined", func() bool {
			info, _ = t.sub.Info(t.ctx) // it may not exist yet
			return len(info.Members) == 1
		})
		dbtest.OK(end(db))
		if t.is(<-done, wantErr); info.Config.Overflow != want {
			t.Errorf("the policy is %v, want %v", info.Config.Overflow, want)
		}
	}
	remove := func(*rlite.DB) error { return t.sub.Delete(t.ctx) }
	run(pubsub.Refuse, remove, pubsub.ErrNotFound)
	run(pubsub.Block, remove, pubsub.ErrNotFound, pubsub.WithDurableOverflow(pubsub.Block))
	t.create()
	run(pubsub.DropOldest, (*rlite.DB).Close, rlite.ErrClosed)
}
