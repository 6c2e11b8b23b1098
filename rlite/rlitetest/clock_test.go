package rlitetest_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
	"github.com/rlitego/rlite-go/rlite/rlitetest"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// A fixture is a database on a clock.
type fixture struct {
	*testing.T
	ctx   context.Context
	db    *rlite.DB
	clock *rlitetest.Clock
}

// inBothEras runs a test with a clock in the past and with one in the future. A stray reading of
// the system's clock makes something early in one and late in the other.
func inBothEras(t *testing.T, test func(fixture)) {
	for _, year := range []int{1990, 2150} {
		t.Run(strconv.Itoa(year), func(t *testing.T) {
			clock := rlitetest.NewClock(time.Date(year, 1, 1, 0, 0, 0, 999, time.UTC))
			test(fixture{t, dbtest.Context(t), rlitetest.Open(t, rlitetest.WithClock(clock)), clock})
		})
	}
}

func (t fixture) openAgain() *rlite.DB {
	return dbtest.Open(t, t.db.Path(), rlitetest.WithClock(t.clock))
}

func (t fixture) publish(payload string) { dbtest.Must(t.db.Publish(t.ctx, "c", []byte(payload))) }

func (t fixture) join(options ...pubsub.DurableOption) *pubsub.Member {
	return dbtest.Must(t.db.Durable("jobs").Join(t.ctx, append(options, pubsub.WithChannels("c"))...))
}

func (t fixture) wantNothing(m *pubsub.Member) {
	t.Helper()
	_, err := m.TryReceive(t.ctx)
	dbtest.WantError(t, err, pubsub.ErrNoMessage)
}

func (t fixture) wantNow(what string, got time.Time) {
	t.Helper()
	if !got.Equal(t.clock.Now()) {
		t.Errorf("%s is %v, and the clock says %v", what, got, t.clock.Now())
	}
}

// waiting starts a call, and returns once it is about to sleep. result waits for its end.
func (t fixture) waiting(call func(context.Context) error) (result func() error) {
	t.Helper()
	sleeps, ended := make(chan struct{}), make(chan error, 1)
	go func() { ended <- call(store.WithWaitHook(t.ctx, sync.OnceFunc(func() { close(sleeps) }))) }()
	select {
	case <-sleeps:
	case err := <-ended:
		t.Fatalf("the call did not wait, and returned %v", err)
	}
	return func() error { return <-ended }
}

// serve runs a handler until the test ends.
func (t fixture) serve(handler pubsub.Handler, options ...pubsub.DurableOption) *pubsub.Durable {
	jobs, served := t.db.Durable("jobs"), make(chan error)
	go func() { served <- jobs.Serve(t.ctx, handler, append(options, pubsub.WithChannels("c"))...) }()
	t.Cleanup(func() { dbtest.OK(<-served) })
	dbtest.OK(rlitetest.WaitIdle(t.ctx, jobs))
	return jobs
}

func TestScheduledMessagesAreThereWhenAdvanceReturns(t *testing.T) {
	inBothEras(t, func(t fixture) {
		const n = 1000 // several transactions
		subscriber, member := dbtest.Must(t.openAgain().Subscribe(t.ctx, "c")), t.join()
		var batch []pubsub.Publication
		for i := range n + 1 {
			batch = append(batch, pubsub.Publication{Channel: "c", Payload: []byte(strconv.Itoa(i)), At: t.clock.Now().Add(time.Hour + time.Duration(i)*time.Microsecond)})
		}
		dbtest.Must(t.db.PublishBatch(t.ctx, batch))
		t.clock.Advance(time.Hour - time.Microsecond)
		t.wantNothing(member)

		t.clock.Advance(n * time.Microsecond)
		for i := range n {
			if got := dbtest.Must(subscriber.TryReceive(t.ctx)).Payload; string(got) != strconv.Itoa(i) {
				t.Fatalf("message %d is %q", i, got)
			}
		}
		_, err := subscriber.TryReceive(t.ctx)
		dbtest.WantError(t, err, pubsub.ErrNoMessage)
		t.wantNow("a message's time", dbtest.Must(member.TryReceive(t.ctx)).Time)

		t.clock.Advance(time.Microsecond)
		dbtest.Must(subscriber.TryReceive(t.ctx))
	})
}

func TestMessageFallsDueWhileTheDatabaseIsClosed(t *testing.T) {
	inBothEras(t, func(t fixture) {
		t.join()
		dbtest.Must(t.db.Send(t.ctx, pubsub.Publication{Channel: "c", At: t.clock.Now().Add(time.Hour)}))
		dbtest.OK(t.db.Close())
		t.clock.Advance(time.Hour)
		t.db = t.openAgain()
		dbtest.Must(t.join().TryReceive(t.ctx))
	})
}

func TestRetryDelay(t *testing.T) {
	inBothEras(t, func(t fixture) {
		member := t.join(pubsub.WithMaxAttempts(1000))
		t.publish("job")
		dbtest.OK(dbtest.Must(member.TryReceive(t.ctx)).NakAfter(t.ctx, time.Hour))
		t.clock.Advance(time.Hour - 1)
		t.wantNothing(member)
		t.clock.Advance(1)
		job := dbtest.Must(member.TryReceive(t.ctx))

		for range 100 { // the clock moves before, while and after the member falls asleep
			dbtest.OK(job.NakAfter(t.ctx, time.Hour))
			result := t.waiting(func(ctx context.Context) (err error) {
				job, err = member.Receive(ctx)
				return err
			})
			t.clock.Advance(time.Minute)
			t.clock.Advance(59 * time.Minute)
			dbtest.OK(result())
			t.wantNow("an hour after the failure", job.FailedAt.Add(time.Hour))
		}
	})
}

func TestAckDeadline(t *testing.T) {
	inBothEras(t, func(t fixture) {
		slow := t.join(pubsub.WithAckDeadline(time.Minute))
		other := dbtest.Must(t.openAgain().Durable("jobs").Join(t.ctx))
		t.publish("job")
		job := dbtest.Must(slow.TryReceive(t.ctx))
		t.clock.Advance(time.Minute - 1)
		dbtest.OK(job.Extend(t.ctx))
		t.clock.Advance(time.Minute - 1)
		t.wantNothing(other)

		result := t.waiting(func(ctx context.Context) error {
			_, err := other.Receive(ctx)
			return err
		})
		t.clock.Advance(1)
		dbtest.WantError(t, job.Ack(t.ctx), pubsub.ErrNotHeld)
		dbtest.OK(result())
	})
}

func TestServeBacksOff(t *testing.T) {
	inBothEras(t, func(t fixture) {
		var attempts atomic.Int32
		jobs := t.serve(func(context.Context, pubsub.Delivery) error {
			attempts.Add(1)
			return errors.New("failed")
		}, pubsub.WithBackoff(time.Hour, 100*time.Hour), pubsub.WithMaxAttempts(10))
		after := func(d time.Duration, want int32) {
			t.Helper()
			t.clock.Advance(d)
			if dbtest.OK(rlitetest.WaitIdle(t.ctx, jobs)); attempts.Load() != want {
				t.Fatalf("%d attempts, want %d", attempts.Load(), want)
			}
		}
		t.publish("job")
		after(0, 1)
		for i := range int32(5) {
			backoff := time.Hour << i // less a random part of up to half
			after(backoff/2-1, i+1)
			after(backoff/2+1, i+2)
		}
	})
}

func TestServeKeepsARunningJobAcrossAJump(t *testing.T) {
	inBothEras(t, func(t fixture) {
		var attempts atomic.Int32
		jobs := t.serve(func(context.Context, pubsub.Delivery) error {
			if attempts.Add(1) == 1 {
				t.clock.Advance(24 * time.Hour)
			}
			return nil
		}, pubsub.WithAckDeadline(time.Minute))
		t.publish("job")
		if dbtest.OK(rlitetest.WaitIdle(t.ctx, jobs)); attempts.Load() != 1 {
			t.Errorf("the job ran %d times", attempts.Load())
		}
	})
}

func TestWaitIdlePassesMessagesBehindADelayedKey(t *testing.T) {
	inBothEras(t, func(t fixture) {
		var ran []string
		jobs := t.serve(func(_ context.Context, job pubsub.Delivery) error {
			if ran = append(ran, string(job.Payload)); len(ran) == 1 {
				return errors.New("failed")
			}
			return nil
		})
		for _, payload := range []string{"a", "b"} {
			dbtest.Must(t.db.Send(t.ctx, pubsub.Publication{Channel: "c", Payload: []byte(payload), Key: "k"}))
		}
		for _, want := range [][]string{{"a"}, {"a", "a", "b"}} {
			if dbtest.OK(rlitetest.WaitIdle(t.ctx, jobs)); !slices.Equal(ran, want) {
				t.Fatalf("ran %q, want %q", ran, want)
			}
			t.clock.Advance(pubsub.DefaultBackoff)
		}
	})
}

func TestDedupWindow(t *testing.T) {
	inBothEras(t, func(t fixture) {
		p := pubsub.Publication{Channel: "c", DedupID: "id", DedupWindow: time.Hour}
		dbtest.Must(t.db.Send(t.ctx, p))
		t.clock.Advance(time.Hour - 1)
		_, err := t.db.Send(t.ctx, p)
		dbtest.WantError(t, err, pubsub.ErrDuplicate)
		t.clock.Advance(1)
		dbtest.Must(t.db.Send(t.ctx, p))
	})
}

func TestAgeLimitOfADurableSubscription(t *testing.T) {
	inBothEras(t, func(t fixture) {
		member := t.join(pubsub.WithMaxAge(time.Hour))
		t.wantNow("its creation", dbtest.Must(t.db.Durable("jobs").Info(t.ctx)).Created)
		t.publish("old")
		t.clock.Advance(1)
		t.publish("young")
		t.clock.Advance(time.Hour)
		_, err := member.TryReceive(t.ctx)
		if dropped, ok := errors.AsType[*pubsub.DroppedError](err); !ok || dropped.Count != 1 {
			t.Fatalf("got %v, want one message dropped", err)
		}
		if got := dbtest.Must(member.TryReceive(t.ctx)).Payload; string(got) != "young" {
			t.Errorf("got %q", got)
		}
	})
}

func TestAgeLimitOfALog(t *testing.T) {
	inBothEras(t, func(t fixture) {
		log := t.db.Log("audit")
		dbtest.OK(log.Create(t.ctx, pubsub.LogConfig{Channels: []string{"c"}, MaxAge: time.Hour}))
		t.publish("old")
		t.clock.Advance(time.Hour)
		t.publish("young")
		for _, want := range [][]string{{"old", "young"}, {"young"}, nil} {
			var got []string
			for entry, err := range log.Entries(t.ctx, pubsub.FromStart) {
				got = append(got, string(dbtest.Must(entry, err).Payload))
			}
			if !slices.Equal(got, want) {
				t.Fatalf("the log has %q, want %q", got, want)
			}
			t.clock.Advance(time.Hour)
		}
	})
}

func TestPickupTimeout(t *testing.T) {
	inBothEras(t, func(t fixture) {
		endpoint := t.db.Endpoint("e")
		call := func(ctx context.Context) error {
			_, err := endpoint.Call(ctx, nil, rpc.WithPickupTimeout(time.Hour))
			return err
		}
		result := t.waiting(call)
		t.clock.Advance(time.Hour - 1)
		request := dbtest.Must(endpoint.TryCollect(t.ctx))
		t.clock.Advance(24 * time.Hour) // the handler has no limit
		dbtest.OK(request.Respond(t.ctx, rpc.Message{}))
		dbtest.OK(result())

		result = t.waiting(call)
		t.clock.Advance(time.Hour)
		_, err := endpoint.TryCollect(t.ctx)
		dbtest.WantError(t, err, rpc.ErrNoRequest)
		dbtest.WantError(t, result(), rpc.ErrNotCollected)

		result = t.waiting(call) // and with no worker to tell the caller
		t.clock.Advance(time.Hour)
		dbtest.WantError(t, result(), rpc.ErrNotCollected)
	})
}

func TestResponseTTL(t *testing.T) {
	inBothEras(t, func(t fixture) {
		caller, worker := t.db.Endpoint("e"), t.openAgain().Endpoint("e")
		waitAfter := func(d time.Duration) error {
			call := dbtest.Must(caller.Send(t.ctx, rpc.Message{}, rpc.WithResponseTTL(time.Hour)))
			request := dbtest.Must(worker.Collect(t.ctx))
			t.clock.Advance(24 * time.Hour) // the time counts from the response
			dbtest.OK(request.Respond(t.ctx, rpc.Message{Body: strings.NewReader("body")}))
			t.clock.Advance(d)
			response, err := call.Wait(t.ctx)
			return errors.Join(err, response.Close())
		}
		dbtest.WantError(t, waitAfter(time.Hour-1), nil)
		dbtest.WantError(t, waitAfter(time.Hour), rpc.ErrResponseExpired)
		testproc.Eventually(t, "the bodies are removed", func() bool { return dbtest.Must(t.db.Info(t.ctx)).Calls.Streams == 0 })
	})
}

func TestRealTimeGoesOnWhileTheClockStandsStill(t *testing.T) {
	db, clock := rlitetest.OpenWithClock(t)
	f, start := fixture{t, dbtest.Context(t), db, clock}, clock.Now()
	_, err := f.join().PollWait(time.Millisecond)
	dbtest.WantError(t, err, pubsub.ErrNoMessage)

	worker := f.openAgain()
	result := f.waiting(func(ctx context.Context) error {
		_, err := db.Endpoint("e").Call(ctx, nil)
		return err
	})
	dbtest.Must(worker.Endpoint("e").Collect(f.ctx))
	dbtest.OK(worker.Close())
	dbtest.WantError(t, result(), rpc.ErrWorkerDied)
	f.wantNow("the start", start)
}

func TestClockStaysWithinWhatCanBeStored(t *testing.T) {
	const year = 365 * 24 * time.Hour
	for name, misuse := range map[string]func(){
		"no start":   func() { rlitetest.NewClock(time.Time{}) },
		"late start": func() { rlitetest.NewClock(time.Now().AddDate(200, 0, 0)) },
		"backward":   func() { rlitetest.NewClock(time.Now()).Advance(-1) },
		"too far":    func() { rlitetest.NewClock(time.Now()).Advance(200 * year) },
	} {
		t.Run(name, func(t *testing.T) {
			defer func() {
				if said := fmt.Sprint(recover()); !strings.Contains(said, "2200") {
					t.Errorf("the panic is %s", said)
				}
			}()
			misuse()
		})
	}
}

func TestRedisRefusesAClock(t *testing.T) {
	clock := rlitetest.WithClock(rlitetest.NewClock(time.Now()))
	_, err := redis.Open(t.Context(), "unix://"+t.TempDir()+"/absent.sock", redis.WithOptions(clock))
	dbtest.WantError(t, err, errors.ErrUnsupported, "clock")
}

// Expired messages are taken back in slices. A slow member can take some again between two slices, and
// those have earlier deadlines than the ones that the later slices see.
func TestDeadlineHoldsForMessagesTakenBetweenSlices(t *testing.T) {
	inBothEras(t, func(f fixture) {
		slow := dbtest.Must(f.db.Durable("d").Join(f.ctx, pubsub.WithChannels("c"), pubsub.WithAckDeadline(time.Minute)))
		other := dbtest.Must(f.db.Durable("d").Join(f.ctx))
		for range 60 {
			dbtest.Must(f.db.Publish(f.ctx, "c", make([]byte, 20<<10)))
		}
		takeAll := func(m *pubsub.Member) (ids []uint64) {
			for d, err := m.TryReceive(f.ctx); !errors.Is(err, pubsub.ErrNoMessage); d, err = m.TryReceive(f.ctx) {
				ids = append(ids, dbtest.Must(d, err).ID)
			}
			return ids
		}
		takeAll(slow)
		f.clock.Advance(61 * time.Second)
		job, first := dbtest.Must(other.TryReceive(f.ctx)), dbtest.Must(slow.TryReceive(f.ctx))
		f.clock.Advance(50 * time.Second)
		takeAll(slow)
		dbtest.OK(job.Ack(f.ctx))
		takeAll(other) // which ends the slices that it had begun
		if f.clock.Advance(20 * time.Second); !slices.Contains(takeAll(other), first.ID) {
			f.Error("a message is not delivered again, 10 s after its deadline")
		}
	})
}
