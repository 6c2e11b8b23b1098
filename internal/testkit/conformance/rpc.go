package conformance

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// RPC tests calls. After each test, nothing of any call may be left.
func RPC(t *testing.T, newDB Opener) {
	for name, test := range map[string]func(rpcTest){
		"InOrderBeforeAnyWorker": rpcTest.inOrderBeforeAnyWorker,
		"NamesAndPayloads":       rpcTest.namesAndPayloads,
		"HandlerFailures":        rpcTest.handlerFailures,
		"PickupTimeout":          rpcTest.pickupTimeout,
		"CancelBeforeCollection": rpcTest.cancelBeforeCollection,
		"CancelAfterCollection":  rpcTest.cancelAfterCollection,
		"WorkerCloses":           rpcTest.workerCloses,
		"CallerCloses":           rpcTest.callerCloses,
		"ConcurrencyAndDrain":    rpcTest.concurrencyAndDrain,
		"DrainTimeout":           rpcTest.drainTimeout,
		"ExactlyOneWorker":       rpcTest.exactlyOneWorker,
		"Attachments":            rpcTest.attachments,
		"References":             rpcTest.references,
		"ResponseTTL":            rpcTest.responseTTL,
		"IdleWorkers":            rpcTest.idleWorkers,
		"NilHandler":             rpcTest.nilHandler,
		"Bodies":                 rpcTest.bodies,
		"BadBodies":              rpcTest.badBodies,
		"UnwantedBodies":         rpcTest.unwantedBodies,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			open := newDB(t)
			r := rpcTest{fixture: fixture{t, dbtest.Context(t), open(), open()}}
			r.caller, r.worker = r.db.Endpoint("e"), r.other.Endpoint("e")
			test(r)
			observer := open()
			testproc.Eventually(t, "nothing is left", func() bool {
				left := dbtest.Must(observer.Info(t.Context())).Calls
				return len(left.Endpoints) == 0 && left.Streams == 0
			})
		})
	}
}

// An rpcTest has one endpoint through two handles.
type rpcTest struct {
	fixture
	caller, worker *rpc.Endpoint
}

func (t rpcTest) failed(err, want error, mayHaveRun bool) {
	t.Helper()
	t.is(err, want)
	if e, ok := errors.AsType[*rpc.Error](err); !ok || e.MayHaveRun != mayHaveRun || rpc.MayHaveRun(err) != mayHaveRun {
		t.Fatalf("got %v, want MayHaveRun to be %v", err, mayHaveRun)
	}
}

func (t rpcTest) fails(call *rpc.Call, want error, mayHaveRun bool) {
	t.Helper()
	_, err := call.Wait(t.ctx)
	t.failed(err, want, mayHaveRun)
}

func (t rpcTest) answers(call *rpc.Call, want string) {
	t.Helper()
	if got, err := call.Wait(t.ctx); err != nil || string(got.Payload) != want {
		t.Fatalf("got %q, %v; want %q", got.Payload, err, want)
	}
}

func (t rpcTest) send(payload string, options ...rpc.CallOption) *rpc.Call {
	return dbtest.Must(t.caller.Send(t.ctx, rpc.Message{Payload: []byte(payload)}, options...))
}

func (t rpcTest) nothingToCollect() {
	t.Helper()
	_, err := t.worker.TryCollect(t.ctx)
	t.is(err, rpc.ErrNoRequest)
}

func (t rpcTest) ends(ctx context.Context, cause error) {
	t.Helper()
	select {
	case <-ctx.Done():
	case <-t.ctx.Done():
	}
	t.is(context.Cause(ctx), cause)
}

// serve serves until the test ends or the first result is called. The second waits
// for Serve's result.
func (t rpcTest) serve(e *rpc.Endpoint, handler rpc.Handler, options ...rpc.ServeOption) (stop func(), result func() error) {
	ctx, cancel := context.WithCancel(t.ctx)
	result = sync.OnceValue(func() error { return e.Serve(ctx, handler, options...) })
	go func() { _ = result() }()
	t.Cleanup(func() { _ = result() })
	return cancel, result
}

func echoRequest(_ context.Context, request rpc.Content) (rpc.Message, error) {
	return rpc.Message{Payload: request.Payload, Body: request.Body}, nil
}

func (t rpcTest) inOrderBeforeAnyWorker() {
	t.nothingToCollect()
	calls := []*rpc.Call{t.send("0"), t.send("1"), t.send("2")}
	requests := []*rpc.Request{dbtest.Must(t.worker.Collect(t.ctx))}
	if info := dbtest.Must(t.worker.Info(t.ctx)); info.Queued != 2 || info.Running != 1 || info.Oldest.IsZero() {
		t.Fatalf("info: %+v", info)
	}
	requests = append(requests, dbtest.Must(t.caller.TryCollect(t.ctx)), dbtest.Must(t.worker.Collect(t.ctx)))
	t.nothingToCollect()
	for i, r := range slices.Backward(requests) {
		t.is(r.Respond(t.ctx, rpc.Message{Payload: append(r.Payload, '!')}), nil)
		t.is(r.Fail(t.ctx, errors.New("again")), rpc.ErrFinished)
		t.ends(r.Context(), context.Canceled)
		t.answers(calls[i], strconv.Itoa(i)+"!")
		t.fails(calls[i], rpc.ErrFinished, true)
	}
}

func (t rpcTest) namesAndPayloads() {
	long := strings.Repeat("x", rlite.DefaultMaxNameSize)
	for _, name := range []string{"", "a", "a\x00", "\xff\r\n", long} {
		t.serve(t.other.Endpoint(name), func(_ context.Context, r rpc.Content) (rpc.Message, error) {
			return rpc.Message{Payload: append(r.Payload, name...)}, nil
		})
		for _, payload := range []string{"", "\x00\xff", strings.Repeat(long, 20)} {
			if got, err := t.db.Endpoint(name).Call(t.ctx, []byte(payload)); err != nil || string(got) != payload+name {
				t.Fatalf("%.20q answers %.20q with %.20q, %v", name, payload, got, err)
			}
		}
	}
	_, err := t.db.Endpoint(long+"x").Call(t.ctx, nil)
	t.failed(err, rlite.ErrNameTooLong, false)
	t.is(t.db.Endpoint(long+"x").Serve(t.ctx, echoRequest), rlite.ErrNameTooLong)
	_, err = t.caller.Call(t.ctx, make([]byte, rlite.DefaultMaxMessageSize+1))
	t.failed(err, rlite.ErrMessageTooLarge, false)
	_, err = t.caller.Call(t.ctx, nil, rpc.WithPickupTimeout(0))
	for _, err := range []error{err, t.worker.Serve(t.ctx, echoRequest, rpc.WithConcurrency(0))} {
		if !strings.Contains(fmt.Sprint(err), "must be positive") {
			t.Errorf("a bad option gives %v", err)
		}
	}
}

func (t rpcTest) handlerFailures() {
	t.serve(t.worker, func(_ context.Context, r rpc.Content) (rpc.Message, error) {
		switch string(r.Payload) {
		case "panic":
			panic("ouch")
		case "exit":
			runtime.Goexit()
		case "large":
			return rpc.Message{Payload: make([]byte, rlite.DefaultMaxMessageSize+1)}, nil
		}
		return rpc.Message{}, errors.New("no such user")
	})
	for _, c := range [][2]string{{"panic", "panicked: ouch"}, {"exit", "Goexit"}, {"large", "too large"}, {"", "failed: no such user"}} {
		_, err := t.caller.Call(t.ctx, []byte(c[0]))
		if t.failed(err, rpc.ErrHandler, true); !strings.Contains(err.Error(), c[1]) {
			t.Errorf("got %v, want %q", err, c[1])
		}
	}
}

func (t rpcTest) pickupTimeout() {
	_, err := t.caller.Call(t.ctx, nil, rpc.WithPickupTimeout(30*time.Millisecond))
	t.failed(err, rpc.ErrNotCollected, false)

	unattended := t.send("", rpc.WithPickupTimeout(time.Millisecond))
	time.Sleep(5 * time.Millisecond)
	t.nothingToCollect()
	t.fails(unattended, rpc.ErrNotCollected, false)

	// It is no limit on a handler.
	t.serve(t.worker, func(ctx context.Context, _ rpc.Content) (rpc.Message, error) {
		time.Sleep(200 * time.Millisecond)
		return rpc.Message{}, ctx.Err()
	})
	for err = rpc.ErrNotCollected; errors.Is(err, rpc.ErrNotCollected); {
		if _, err = t.caller.Call(t.ctx, nil, rpc.WithPickupTimeout(50*time.Millisecond)); err != nil {
			t.failed(err, rpc.ErrNotCollected, false)
		}
	}
}

func (t rpcTest) cancelBeforeCollection() {
	ctx, cancel := context.WithTimeout(t.ctx, 30*time.Millisecond)
	defer cancel()
	for range 2 { // the second time, it has ended beforehand
		_, err := t.caller.Call(ctx, nil)
		t.failed(err, context.DeadlineExceeded, false)
	}
	call := t.send("")
	time.AfterFunc(5*time.Millisecond, func() { call.Cancel() })
	t.fails(call, context.Canceled, false)
	t.nothingToCollect()
}

func (t rpcTest) cancelAfterCollection() {
	call := t.send("")
	request := dbtest.Must(t.worker.Collect(t.ctx))
	child, cancel := context.WithCancel(request.Context())
	defer cancel()
	t.is(child.Err(), nil)
	if !call.Cancel() {
		t.Error("a collected request is said not to have run")
	}
	t.ends(child, rpc.ErrCallerGone)
	t.ends(request.Context(), rpc.ErrCallerGone)
	t.is(request.Respond(t.ctx, rpc.Message{Payload: []byte("late")}), nil)
	t.fails(call, context.Canceled, true)
	t.nothingToCollect()
}

func (t rpcTest) workerCloses() {
	call := t.send("")
	request := dbtest.Must(t.worker.Collect(t.ctx))
	_, result := t.serve(t.worker, echoRequest)
	t.is(t.other.Close(), nil)
	t.fails(call, rpc.ErrWorkerDied, true)
	t.ends(request.Context(), rlite.ErrClosed)
	t.is(result(), rlite.ErrClosed)
	_, err := t.caller.TryCollect(t.ctx)
	t.is(err, rpc.ErrNoRequest)
}

func (t rpcTest) callerCloses() {
	running := t.send("")
	request := dbtest.Must(t.worker.Collect(t.ctx))
	dbtest.Must(t.caller.Send(t.ctx, rpc.Message{Body: strings.NewReader("queued")}))
	t.is(t.db.Close(), nil)
	t.ends(request.Context(), rpc.ErrCallerGone)
	t.fails(running, rlite.ErrClosed, true)
	t.nothingToCollect()
	_, err := t.caller.Call(t.ctx, nil)
	t.failed(err, rlite.ErrClosed, false)
}

func (t rpcTest) concurrencyAndDrain() {
	started, proceed := make(chan struct{}, 5), make(chan struct{})
	calls := []*rpc.Call{t.send("0"), t.send("1"), t.send("2"), t.send("3"), t.send("4")}
	stop, result := t.serve(t.worker, func(ctx context.Context, r rpc.Content) (rpc.Message, error) {
		started <- struct{}{}
		<-proceed
		return rpc.Message{Payload: r.Payload}, ctx.Err()
	}, rpc.WithConcurrency(3))
	for range 3 {
		<-started
	}
	time.Sleep(20 * time.Millisecond) // a chance to overstep
	stop()
	close(proceed)
	t.is(result(), nil)
	for i, call := range calls {
		if i < 3 {
			t.answers(call, strconv.Itoa(i))
		} else if call.Cancel() {
			t.Errorf("request %d was collected", i)
		}
	}
}

func (t rpcTest) drainTimeout() {
	call, started := t.send(""), make(chan struct{})
	stop, result := t.serve(t.worker, func(ctx context.Context, _ rpc.Content) (rpc.Message, error) {
		close(started)
		<-ctx.Done()
		return rpc.Message{}, context.Cause(ctx)
	}, rpc.WithDrainTimeout(time.Millisecond))
	<-started
	stop()
	t.is(result(), nil)
	_, err := call.Wait(t.ctx)
	if t.failed(err, rpc.ErrHandler, true); !strings.Contains(err.Error(), rpc.ErrDrainTimeout.Error()) {
		t.Errorf("got %v", err)
	}
}

func (t rpcTest) exactlyOneWorker() {
	var ran, withdrawn sync.Map
	var stops []func() error
	for _, e := range []*rpc.Endpoint{t.caller, t.worker, t.worker} {
		stop, result := t.serve(e, func(ctx context.Context, r rpc.Content) (rpc.Message, error) {
			if _, again := ran.LoadOrStore(string(r.Payload), true); again {
				t.Errorf("%s ran twice", r.Payload)
			}
			return echoRequest(ctx, r)
		}, rpc.WithConcurrency(2))
		stops = append(stops, func() error { stop(); return result() })
	}
	var callers sync.WaitGroup
	for caller := range 4 {
		callers.Go(func() {
			for i := range 100 {
				id := fmt.Sprint(caller, "/", i)
				ctx, cancel := context.WithTimeout(t.ctx, time.Microsecond<<(i%20))
				got, err := t.caller.Call(ctx, []byte(id))
				if cancel(); !rpc.MayHaveRun(err) {
					withdrawn.Store(id, true)
				}
				if !errors.Is(err, context.DeadlineExceeded) && string(got) != id {
					t.Errorf("%s got %q, %v", id, got, err)
				}
			}
		})
	}
	callers.Wait()
	for _, stop := range stops {
		t.is(stop(), nil)
	}
	for id := range withdrawn.Range {
		if _, ok := ran.Load(id); ok {
			t.Errorf("%s ran, and its caller was told that it did not", id)
		}
	}
}

func (t rpcTest) responseTTL() {
	brief, patient := t.send("1", rpc.WithResponseTTL(10*time.Millisecond)), t.send("2", rpc.WithResponseTTL(time.Hour))
	t.is(dbtest.Must(t.worker.Collect(t.ctx)).Respond(t.ctx, rpc.Message{Body: strings.NewReader("late")}), nil)
	t.is(dbtest.Must(t.worker.Collect(t.ctx)).Respond(t.ctx, rpc.Message{Payload: []byte("kept")}), nil)
	testproc.Eventually(t.T, "the response is dropped with its body", func() bool {
		dbtest.Must(t.other.GC(t.ctx))
		calls := dbtest.Must(t.other.Info(t.ctx)).Calls
		return calls.Endpoints[0].Finished == 1 && calls.Streams == 0
	})
	t.fails(brief, rpc.ErrResponseExpired, true)
	t.answers(patient, "kept")
}

func (t rpcTest) nilHandler() {
	call := t.send("1")
	dbtest.WantError(t.T, t.worker.Serve(t.ctx, nil), nil, "handler is nil")
	if call.Cancel() {
		t.Error("the request has been collected")
	}
}

func (t rpcTest) idleWorkers() {
	count := func(want int) {
		testproc.Eventually(t.T, fmt.Sprint(want, " workers"), func() bool { return len(dbtest.Must(t.caller.Workers(t.ctx))) == want })
	}
	count(0)
	stop, result := t.serve(t.worker, echoRequest, rpc.WithConcurrency(3))
	count(1)
	if w := dbtest.Must(t.db.Info(t.ctx)).Calls.Workers[0]; w.Endpoint != "e" || w.Concurrency != 3 || w.PID != os.Getpid() {
		t.Errorf("the worker is %+v", w)
	}
	stop()
	t.is(result(), nil)
	count(0)

	collected := make(chan error, 1)
	go func() { collected <- errorOf(t.worker.Collect(t.ctx)) }()
	count(1)
	t.is(t.other.Close(), nil)
	t.is(<-collected, rlite.ErrClosed)
	count(0)
}
