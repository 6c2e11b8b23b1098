package conformance

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// A step is one call on something that a test has set up.
type step = func(context.Context) error

func stepOf[T any](call func(context.Context) (T, error)) step {
	return func(ctx context.Context) error { return errorOf(call(ctx)) }
}

func twoOf[T any](call func(context.Context, int) (T, error)) step {
	return func(ctx context.Context) error { return errorOf(call(ctx, 2)) }
}

// waits has every call that can wait. Each function sets up something called "thing"
// that makes the call wait, and returns the call and its Try form.
var waits = map[string]func(fixture) (wait, try step){
	"Subscriber.Receive": func(t fixture) (wait, try step) {
		sub := dbtest.Must(t.db.Subscribe(t.ctx, "thing"))
		return stepOf(sub.Receive), stepOf(sub.TryReceive)
	},
	"Member.Receive": func(t fixture) (wait, try step) {
		m := dbtest.Must(t.db.Durable("thing").Join(t.ctx, pubsub.WithChannels("a")))
		return stepOf(m.Receive), stepOf(m.TryReceive)
	},
	"Member.ReceiveBatch": func(t fixture) (wait, try step) {
		m := dbtest.Must(t.db.Durable("thing").Join(t.ctx, pubsub.WithChannels("a")))
		return twoOf(m.ReceiveBatch), twoOf(m.TryReceiveBatch)
	},
	"Queue.Put": func(t fixture) (wait, try step) {
		q := t.db.Queue("thing")
		dbtest.OK(errors.Join(q.Create(t.ctx, 1), q.Put(t.ctx, nil)))
		return func(ctx context.Context) error { return q.Put(ctx, nil) }, func(ctx context.Context) error { return q.TryPut(ctx, nil) }
	},
	"Queue.Get": func(t fixture) (wait, try step) {
		q := t.db.Queue("thing")
		dbtest.OK(q.Create(t.ctx, 1))
		return stepOf(q.Get), stepOf(q.TryGet)
	},
	"Queue.Reserve": func(t fixture) (wait, try step) {
		q := t.db.Queue("thing")
		dbtest.OK(q.Create(t.ctx, 1))
		return twoOf(q.Reserve), twoOf(q.TryReserve)
	},
	"priority.Queue.Next": func(t fixture) (wait, try step) {
		q := t.db.PriorityQueue("thing")
		return stepOf(q.Next), stepOf(q.TryNext)
	},
	"priority.Queue.Reserve": func(t fixture) (wait, try step) {
		q := t.db.PriorityQueue("thing")
		return stepOf(q.Reserve), stepOf(q.TryReserve)
	},
	"Endpoint.Collect": func(t fixture) (wait, try step) {
		e := t.db.Endpoint("thing")
		return stepOf(e.Collect), stepOf(e.TryCollect)
	},
	"Mutex.Acquire": func(t fixture) (wait, try step) {
		dbtest.Must(t.other.Mutex("thing").Acquire(t.ctx))
		m := t.db.Mutex("thing")
		return stepOf(m.Acquire), stepOf(m.TryAcquire)
	},
}

type alikeTest struct{ fixture }

// Alike tests that the five systems wait and fail in the same way.
func Alike(t *testing.T, newDB Opener) {
	tests := map[string]func(alikeTest){
		"create and delete": alikeTest.createAndDelete, "not held": alikeTest.notHeld, "long names": alikeTest.longNames,
		"lists": alikeTest.lists,
	}
	for name, setUp := range waits {
		tests[name] = func(t alikeTest) {
			wait, try := setUp(t.fixture)
			t.is(try(t.ctx), rlite.ErrWouldWait)

			ctx, cancel := context.WithCancel(t.ctx)
			result := t.blocked(ctx, wait)
			cancel()
			err := result()
			if t.is(err, context.Canceled); !strings.HasPrefix(name, "Subscriber") { // which has no name
				t.named(err, context.Canceled)
			}
			t.is(wait(ctx), context.Canceled)
			t.is(try(ctx), context.Canceled)

			result = t.blocked(t.ctx, wait)
			t.is(t.db.Close(), nil)
			t.is(result(), rlite.ErrClosed)
			t.is(wait(t.ctx), rlite.ErrClosed)
			t.is(try(t.ctx), rlite.ErrClosed)
		}
	}
	runWithFixtures(t, newDB, tests)
}

// named wants an error of a kind that names the thing, once.
func (t alikeTest) named(err, kind error) {
	t.Helper()
	if t.is(err, kind); strings.Count(err.Error(), `"thing"`) != 1 {
		t.Fatalf("the error %q should name the thing once", err)
	}
}

func (t alikeTest) createAndDelete() {
	d, q, s := t.db.Durable("thing"), t.db.Queue("thing"), t.db.Semaphore("thing")
	for _, c := range []struct{ create, info, remove step }{
		{func(ctx context.Context) error { return d.Create(ctx, pubsub.WithChannels("a")) }, stepOf(d.Info), d.Delete},
		{func(ctx context.Context) error { return q.Create(ctx, 1) }, stepOf(q.Info), q.Delete},
		{func(ctx context.Context) error { return s.Create(ctx, 1) }, stepOf(s.Info), s.Delete},
	} {
		t.named(c.info(t.ctx), rlite.ErrNotFound)
		t.is(c.create(t.ctx), nil)
		t.named(c.create(t.ctx), rlite.ErrExists)
		t.is(errors.Join(c.info(t.ctx), c.remove(t.ctx)), nil)
		t.named(c.remove(t.ctx), rlite.ErrNotFound)
	}
	t.named(t.db.PriorityQueue("thing").Remove(t.ctx, 1), rlite.ErrNotFound)
}

// What is held can be given up after the context has ended, and is then not held.
func (t alikeTest) notHeld() {
	m := dbtest.Must(t.db.Durable("thing").Join(t.ctx, pubsub.WithChannels("a")))
	q, p := t.db.Queue("thing"), t.db.PriorityQueue("thing")
	dbtest.OK(errors.Join(errorOf(t.db.Publish(t.ctx, "a", nil)), q.Create(t.ctx, 0), q.Put(t.ctx, nil), errorOf(p.Update(t.ctx, 1, 1))))
	delivery, items, item := dbtest.Must(m.Receive(t.ctx)), dbtest.Must(q.Reserve(t.ctx, 1)), dbtest.Must(p.Reserve(t.ctx))
	held := dbtest.Must(t.db.Mutex("thing").Acquire(t.ctx))
	if inQueue, inPriority := dbtest.Must(q.Len(t.ctx)), dbtest.Must(p.Len(t.ctx)); inQueue != 1 || inPriority != 1 {
		t.Errorf("the lengths are %d and %d, and should count the reserved item", inQueue, inPriority)
	}

	ended, cancel := context.WithCancel(t.ctx)
	cancel()
	for _, c := range []struct{ giveUp, again step }{
		{delivery.Ack, delivery.Nak}, {items.Confirm, items.Release}, {item.Confirm, item.Release}, {held.Release, held.Verify},
	} {
		t.is(c.giveUp(ended), nil)
		t.named(c.again(t.ctx), rlite.ErrNotHeld)
	}
}

func (t alikeTest) longNames() {
	name := strings.Repeat("n", rlite.DefaultMaxNameSize+1)
	for _, err := range []error{
		errorOf(t.db.Subscribe(t.ctx, name)), t.db.Durable(name).Create(t.ctx, pubsub.WithChannels("a")), t.db.Queue(name).Create(t.ctx, 0),
		errorOf(t.db.PriorityQueue(name).TryNext(t.ctx)), errorOf(t.db.Endpoint(name).TryCollect(t.ctx)), errorOf(t.db.Mutex(name).TryAcquire(t.ctx)),
	} {
		if t.is(err, rlite.ErrNameTooLong); len(err.Error()) > 400 {
			t.Errorf("the error has %d bytes", len(err.Error()))
		}
	}
}

func (t alikeTest) lists() {
	for _, name := range []string{"b", "a"} {
		call := dbtest.Must(t.db.Endpoint(name).Send(t.ctx, rpc.Message{}))
		defer call.Cancel()
		dbtest.OK(errors.Join(t.db.Durable(name).Create(t.ctx, pubsub.WithChannels("a")), t.db.Queue(name).Create(t.ctx, 0),
			errorOf(t.db.PriorityQueue(name).Update(t.ctx, 1, 1)), t.db.Semaphore(name).Create(t.ctx, 1)))
	}
	var names string
	for _, info := range dbtest.Must(t.other.Durables(t.ctx)) {
		names += info.Name
	}
	for _, info := range dbtest.Must(t.other.Queues(t.ctx)) {
		names += info.Name
	}
	for _, info := range dbtest.Must(t.other.PriorityQueues(t.ctx)) {
		names += info.Name
	}
	for _, info := range dbtest.Must(t.other.Endpoints(t.ctx)) {
		names += info.Name
	}
	for _, info := range dbtest.Must(t.other.Locks(t.ctx)) {
		names += info.Name
	}
	if want := strings.Repeat("ab", 5); names != want {
		t.Errorf("the five lists give %q, want %q", names, want)
	}
}
