package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// quickHeartbeat is for tests that wait for a silence to be noticed.
const quickHeartbeat = shortLease / 4

func withFolder(dir string) redis.Option {
	return redis.WithOptions(rlite.WithStreamStore(rpc.Folder(dir)))
}

func TestRPCConformance(t *testing.T) {
	t.Parallel()
	conformance.RPC(t, func(t *testing.T) func() *rlite.DB {
		dir := t.TempDir()
		t.Cleanup(func() {
			if left := dbtest.Must(os.ReadDir(dir)); len(left) > 0 {
				t.Errorf("bodies are left: %v", left)
			}
		})
		return onRedisWith(withFolder(dir))(t)
	})
}

// A callFixture has a caller and a worker of one endpoint, both behind the proxy.
type callFixture struct {
	*fixture
	ctx            context.Context
	dir            string
	caller, worker *rpc.Endpoint
}

func newCallFixture(t *testing.T, options ...redis.Option) callFixture {
	t.Parallel()
	s := callFixture{fixture: newFixture(t), ctx: dbtest.Context(t), dir: t.TempDir()}
	options = append(options, withFolder(s.dir))
	s.caller, s.worker = s.open(options...).Endpoint("e"), s.open(options...).Endpoint("e")
	return s
}

func withBody(text string) rpc.Message { return rpc.Message{Body: strings.NewReader(text)} }

func (s callFixture) send() *rpc.Call { return dbtest.Must(s.caller.Send(s.ctx, withBody("request"))) }

func (s callFixture) collect() *rpc.Request { return dbtest.Must(s.worker.Collect(s.ctx)) }

func (s callFixture) bodies() int { return len(dbtest.Must(os.ReadDir(s.dir))) }

// completes responds to a request, and expects its call to get that response.
func (s callFixture) completes(call *rpc.Call, request *rpc.Request) {
	s.t.Helper()
	wraps(s.t, request.Respond(s.ctx, rpc.Message{Body: request.Body}), nil)
	response, err := call.Wait(s.ctx)
	wraps(s.t, err, nil)
	if got, err := io.ReadAll(response.Reader()); string(got) != "request" {
		s.t.Fatalf("got %q, %v", got, err)
	}
}

func (s callFixture) failed(err, want error, mayHaveRun bool) {
	s.t.Helper()
	if wraps(s.t, err, want); rpc.MayHaveRun(err) != mayHaveRun {
		s.t.Fatalf("got %v, want MayHaveRun to be %v", err, mayHaveRun)
	}
}

func (s callFixture) fails(call *rpc.Call, want error, mayHaveRun bool) {
	s.t.Helper()
	_, err := call.Wait(s.ctx)
	s.failed(err, want, mayHaveRun)
}

func (s callFixture) ends(request *rpc.Request, cause error) {
	s.t.Helper()
	select {
	case <-request.Context().Done():
	case <-s.ctx.Done():
	}
	wraps(s.t, context.Cause(request.Context()), cause)
}

func (s callFixture) nothingToCollect() {
	s.t.Helper()
	_, err := s.worker.TryCollect(s.ctx)
	wraps(s.t, err, rpc.ErrNoRequest)
}

func TestCallSurvivesACutAtEachStep(t *testing.T) {
	s := newCallFixture(t)
	for _, op := range []string{"addStream", "prepare", "enqueue", "collect", "respond", "poll", "forget", "dropStream"} {
		for _, trap := range []func(string) <-chan struct{}{s.cutBefore, s.cutAfter} {
			cut := trap("\n" + op + "\r")
			s.completes(s.send(), s.collect())
			<-cut
			s.nothingToCollect()
		}
	}
	cut := s.cutAfter("\nwithdraw\r")
	if s.send().Cancel() {
		t.Error("a request that nobody collected may have run")
	}
	<-cut
	if n := s.bodies(); n != 0 {
		t.Errorf("%d bodies are left", n)
	}
}

func TestCallsRunOnceThroughRepeatedCuts(t *testing.T) {
	s := newCallFixture(t)
	var ran sync.Map
	serving, stop := context.WithCancel(s.ctx)
	served := inBackground(func() (bool, error) {
		return true, s.worker.Serve(serving, func(_ context.Context, r rpc.Content) (rpc.Message, error) {
			if _, again := ran.LoadOrStore(string(r.Payload), true); again {
				t.Errorf("%s ran twice", r.Payload)
			}
			if strings.HasSuffix(string(r.Payload), "7") {
				s.cut()
			}
			return rpc.Message{Payload: r.Payload}, nil
		}, rpc.WithConcurrency(3))
	})
	var callers sync.WaitGroup
	for caller := range 4 {
		callers.Go(func() {
			for i := range 30 {
				id := fmt.Sprint(caller, "/", i)
				if got, err := s.caller.Call(s.ctx, []byte(id)); string(got) != id {
					t.Errorf("%s got %q, %v", id, got, err)
				}
			}
		})
	}
	callers.Wait()
	stop()
	dbtest.Must(served())
}

func TestPollingStandsInForNotifications(t *testing.T) {
	s := newCallFixture(t)
	dbtest.OK(s.admin.Do(s.ctx, "ACL", "SETUSER", "default", "-subscribe").Err())
	collected := inBackground(func() (*rpc.Request, error) { return s.worker.Collect(s.ctx) })
	testproc.Eventually(t, "the worker has tried to subscribe", func() bool {
		return len(dbtest.Must(s.admin.Do(s.ctx, "ACL", "LOG").Slice())) > 0
	})
	s.completes(s.send(), dbtest.Must(collected()))
	call, request := s.send(), s.collect()
	wraps(t, request.Context().Err(), nil)
	call.Cancel()
	s.ends(request, rpc.ErrCallerGone)
}

func TestDataLossEndsCalls(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*fixture){"Flush": (*fixture).flush, "Restart": (*fixture).restart} {
		t.Run(name, func(t *testing.T) {
			s := newCallFixture(t)
			running, request, queued := s.send(), s.collect(), s.send()
			fault(s.fixture)
			s.fails(running, rlite.ErrLost, true)
			s.fails(queued, rlite.ErrLost, true)
			s.ends(request, rlite.ErrLost)
			wraps(t, request.Respond(s.ctx, rpc.Message{}), nil)
			s.completes(s.send(), s.collect())
			if n := s.bodies(); n != 0 {
				t.Errorf("%d bodies are left", n)
			}
		})
	}
}

func TestRetryAfterDataLossDoesNotSendAgain(t *testing.T) {
	s := newCallFixture(t)
	s.worker = s.openDirect().Endpoint("e")
	s.nothingToCollect() // loads the script
	// The reply is lost, and the retry is kept out until the request has run and been flushed.
	cut := s.cutAfter("\nenqueue\r")
	s.refuseNew()
	result := inBackground(func() ([]byte, error) { return s.caller.Call(s.ctx, nil) })
	<-cut
	s.collect()
	s.flush()
	s.setDown(false)
	_, err := result()
	s.failed(err, rlite.ErrLost, true)
	s.nothingToCollect()
}

func TestOldSnapshotRunsNothingTwice(t *testing.T) {
	s := newCallFixture(t)
	earlier, started, later := s.send(), s.collect(), s.send()
	dbtest.OK(s.admin.Save(s.ctx).Err())
	s.collect()
	s.server.Kill()
	dbtest.OK(s.server.Start())
	s.nothingToCollect()
	s.fails(later, rlite.ErrLost, true)
	s.completes(earlier, started)
}

func TestOutagePastThePatience(t *testing.T) {
	s := newCallFixture(t, redis.WithPatience(50*time.Millisecond))
	call := s.send()
	s.setDown(true)
	_, err := s.caller.Call(s.ctx, nil)
	s.failed(err, redis.ErrUnavailable, false)
	s.fails(call, redis.ErrUnavailable, true)
}

func TestPickupTimeoutPassesDuringAnOutage(t *testing.T) {
	s := newCallFixture(t)
	call := dbtest.Must(s.caller.Send(s.ctx, rpc.Message{}, rpc.WithPickupTimeout(50*time.Millisecond)))
	s.setDown(true)
	time.AfterFunc(100*time.Millisecond, func() { s.setDown(false) })
	s.fails(call, rpc.ErrNotCollected, false)
}

func TestRequestInALostReplyGoesBack(t *testing.T) {
	s := newCallFixture(t)
	call := s.send()
	s.cutAfter("\ncollect\r")
	_, err := s.open(redis.WithPatience(time.Nanosecond)).Endpoint("e").Collect(s.ctx)
	wraps(t, err, redis.ErrUnavailable)
	s.completes(call, s.collect())
}

func TestEveryKeyOfACallExpires(t *testing.T) {
	s := newCallFixture(t)
	s.send()
	wraps(t, s.collect().Respond(s.ctx, withBody("answered")), nil)
	s.send()
	s.collect()
	s.send().Cancel()
	s.send()
	keys := dbtest.Must(s.admin.Keys(s.ctx, "*").Result())
	if len(keys) != 8 { // four calls, a claim, the queue and two indexes
		t.Errorf("the keys are %q", keys)
	}
	for _, key := range keys {
		if ttl := dbtest.Must(s.admin.TTL(s.ctx, key).Result()); ttl < time.Minute || ttl > 25*time.Hour {
			t.Errorf("%s has the TTL %v", key, ttl)
		}
	}
}

func TestBodyNeedsAStreamStore(t *testing.T) {
	s := newCallFixture(t)
	bare := s.open().Endpoint("e")
	_, err := bare.Do(s.ctx, withBody("body"))
	s.failed(err, errors.ErrUnsupported, false)
	s.send()
	_, err = io.ReadAll(dbtest.Must(bare.Collect(s.ctx)).Body)
	wraps(t, err, errors.ErrUnsupported)
}

func TestHeartbeatsKeepALongCallAlive(t *testing.T) {
	s := newCallFixture(t, redis.WithHeartbeat(quickHeartbeat))
	running, request, queued := s.send(), s.collect(), s.send()
	select {
	case <-request.Context().Done():
		t.Fatal(context.Cause(request.Context()))
	case <-time.After(7 * quickHeartbeat): // longer than either side may be silent
	}
	s.completes(running, request)
	s.completes(queued, s.collect())
}

// callParty sends two requests, or collects one and starts on its response, and stays.
var callParty = testproc.NewRole("call party", func(args []string) error {
	ctx := context.Background()
	e := dbtest.Must(redis.Open(ctx, args[1], redis.WithHeartbeat(quickHeartbeat), withFolder(args[2]))).Endpoint("e")
	stay := func(int64, int64) {
		fmt.Println("ready")
		testproc.Hear()
	}
	if args[0] == "worker" {
		return dbtest.Must(e.Collect(ctx)).Respond(ctx, rpc.Message{Body: strings.NewReader("half"), Progress: stay})
	}
	dbtest.Must(e.Send(ctx, withBody("first")))
	dbtest.Must(e.Send(ctx, withBody("second")))
	stay(0, 0)
	return nil
})

func TestKilledWorker(t *testing.T) {
	s := newCallFixture(t, redis.WithHeartbeat(quickHeartbeat))
	call, worker := s.send(), callParty.Start(t, "worker", s.url(), s.dir)
	worker.Expect("ready")
	worker.Kill()
	s.fails(call, rpc.ErrWorkerDied, true)
	s.nothingToCollect()
	testproc.Eventually(t, "the half-written body is removed", func() bool { return s.bodies() == 0 })
}

func TestKilledCaller(t *testing.T) {
	s := newCallFixture(t, redis.WithHeartbeat(quickHeartbeat))
	caller := callParty.Start(t, "caller", s.url(), s.dir)
	caller.Expect("ready")
	request := s.collect()
	caller.Kill()
	s.ends(request, rpc.ErrCallerGone)
	testproc.Eventually(t, "its calls and bodies are gone", func() bool {
		return s.bodies() == 0 && dbtest.Must(s.worker.Info(s.ctx)).Queued == 0
	})
	s.nothingToCollect()
}
