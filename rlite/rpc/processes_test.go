package rpc_test

import (
	"context"
	"fmt"
	"io"
	"path/filepath"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

// endpointOf opens the database in args[0], with the stream folder in args[1] if any.
func endpointOf(args []string) *rpc.Endpoint {
	var options []rlite.Option
	if len(args) > 1 {
		options = append(options, rlite.WithStreamStore(rpc.Folder(args[1])))
	}
	return dbtest.Must(rlite.Open(args[0], options...)).Endpoint("e")
}

// caller sends two requests with bodies, and waits to be killed.
var caller = testproc.NewRole("caller", func(args []string) error {
	e := endpointOf(args)
	for range 2 {
		dbtest.Must(e.Send(context.Background(), withBody()))
	}
	fmt.Println("sent")
	testproc.Hear()
	return nil
})

// stalled is a body that ends when the parent says so.
type stalled struct{}

func (stalled) Read([]byte) (int, error) {
	fmt.Println("responding")
	testproc.Hear()
	return 0, io.EOF
}

// worker collects a request, and stalls in the middle of its response's body.
var worker = testproc.NewRole("worker", func(args []string) error {
	request := dbtest.Must(endpointOf(args).Collect(context.Background()))
	return request.Respond(context.Background(), rpc.Message{Body: io.MultiReader(withBody().Body, stalled{})})
})

// wantNothingStored fails if any call, body or worker is left. It avoids Open, whose sweep would
// remove them.
func wantNothingStored(t *testing.T, path string) {
	t.Helper()
	s := dbtest.Must(store.Open(path, store.Options{}))
	defer s.Close()
	testproc.Eventually(t, "no row or body is left", func() bool {
		empty := true
		dbtest.OK(s.View(t.Context(), func(tx *store.Tx) error {
			for _, bucket := range []store.Bucket{"rpc.calls", "rpc.requests", "rpc.streams", "rpc.workers"} {
				key, _ := tx.First(bucket, nil)
				empty = empty && key == nil
			}
			return nil
		}))
		return empty && bodiesIn(path) == nil
	})
}

func TestWorkerDeathFailsTheCall(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t), dbtest.Context(t)
	failed := make(chan error)
	go func() { // asleep since long before the collection
		_, err := db.Endpoint("e").Do(ctx, withBody())
		failed <- err
	}()
	time.Sleep(50 * time.Millisecond)
	child := worker.Start(t, db.Path())
	child.Expect("responding")
	child.Kill()
	err := <-failed
	if dbtest.WantError(t, err, rpc.ErrWorkerDied); !rpc.MayHaveRun(err) {
		t.Errorf("got %v", err)
	}
	wantNothingStored(t, db.Path())
}

func TestStoppedWorkerIsWaitedFor(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t), dbtest.Context(t)
	child := worker.Start(t, db.Path())
	call := dbtest.Must(db.Endpoint("e").Send(ctx, rpc.Message{}))
	child.Expect("responding")
	child.Stop()
	child.Say("go on")
	time.AfterFunc(200*time.Millisecond, child.Continue)
	response := dbtest.Must(call.Wait(ctx))
	child.Finish()
	dbtest.Must(db.GC(ctx))
	if got, err := io.ReadAll(response.Body); err != nil || string(got) != "body" {
		t.Errorf("got %q, %v", got, err)
	}
	wantNothingStored(t, db.Path())
}

func TestCallerDeathCancelsTheHandlerAndWithdrawsTheRest(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t), dbtest.Context(t)
	child := caller.Start(t, db.Path())
	child.Expect("sent")
	request := dbtest.Must(db.Endpoint("e").Collect(ctx))
	dbtest.WantError(t, request.Context().Err(), nil)
	child.Kill()
	select {
	case <-request.Context().Done():
	case <-ctx.Done():
	}
	dbtest.WantError(t, context.Cause(request.Context()), rpc.ErrCallerGone)
	dbtest.WantError(t, request.Respond(ctx, withBody()), nil)
	wantNothingStored(t, db.Path())

	child = caller.Start(t, db.Path())
	child.Expect("sent")
	child.Kill()
	_, err := db.Endpoint("e").TryCollect(ctx)
	dbtest.WantError(t, err, rpc.ErrNoRequest)
	wantNothingStored(t, db.Path())
}

func TestBothSidesKilled(t *testing.T) {
	t.Parallel()
	for _, ownStore := range []bool{false, true} {
		args := []string{filepath.Join(t.TempDir(), "test.db")}
		var options []rlite.Option
		if dir := filepath.Dir(args[0]); ownStore {
			args, options = append(args, dir), append(options, rlite.WithStreamStore(rpc.Folder(dir)))
		}
		a, b := caller.Start(t, args...), worker.Start(t, args...)
		a.Expect("sent")
		b.Expect("responding")
		b.Kill() // first, since it watches the caller and would clear up after it
		a.Kill()
		if ownStore { // a process with another store must leave the bodies to those who can reach them
			dbtest.OK(dbtest.Must(rlite.Open(args[0])).Close())
		}
		if left := bodiesIn(args[0]); len(left) != 3 {
			t.Fatalf("the dead left %v", left)
		}
		dbtest.Open(t, args[0], options...)
		wantNothingStored(t, args[0])
	}
}

var echo = testproc.NewRole("echo", func(args []string) error {
	return endpointOf(args).Serve(context.Background(), func(_ context.Context, r rpc.Content) (rpc.Message, error) {
		return rpc.Message{Payload: r.Payload}, nil
	})
})

func TestKilledWorkersAreNotListed(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t), dbtest.Context(t)
	pids := func() (all []int) {
		for _, w := range dbtest.Must(db.Endpoint("e").Workers(ctx)) {
			all = append(all, w.PID)
		}
		return all
	}
	serving, collecting := echo.Start(t, db.Path()), worker.Start(t, db.Path())
	testproc.Eventually(t, "both are listed", func() bool { return len(pids()) == 2 })
	collecting.Kill()
	if got := pids(); len(got) != 1 || got[0] != serving.Cmd.Process.Pid {
		t.Errorf("the workers are %v, want only %d", got, serving.Cmd.Process.Pid)
	}
	serving.Kill()
	dbtest.Must(db.GC(ctx)) // it must find the row without a listing
	wantNothingStored(t, db.Path())
}

func BenchmarkRoundTrip(b *testing.B) {
	db := dbtest.New(b)
	echo.Start(b, db.Path())
	e, ctx, payload := db.Endpoint("e"), b.Context(), make([]byte, 64)
	dbtest.Must(e.Call(ctx, payload))
	b.ReportAllocs()
	for b.Loop() {
		dbtest.Must(e.Call(ctx, payload))
	}
}

// BenchmarkDeath times how long the death of each side takes to reach the other.
func BenchmarkDeath(b *testing.B) {
	for side, begin := range map[string]func(*testing.B, *rlite.DB) (child *testproc.Child, notice func()){
		"worker": func(b *testing.B, db *rlite.DB) (*testproc.Child, func()) {
			child, call := worker.Start(b, db.Path()), dbtest.Must(db.Endpoint("e").Send(b.Context(), rpc.Message{}))
			child.Expect("responding")
			return child, func() { _, _ = call.Wait(b.Context()) }
		},
		"caller": func(b *testing.B, db *rlite.DB) (*testproc.Child, func()) {
			child, request := caller.Start(b, db.Path()), dbtest.Must(db.Endpoint("e").Collect(b.Context()))
			return child, func() { <-request.Context().Done() }
		},
	} {
		b.Run(side, func(b *testing.B) {
			db := dbtest.New(b)
			var total, worst time.Duration
			for i := 0; b.Loop(); i++ {
				child, notice := begin(b, db)
				killed := make(chan time.Time, 1)
				time.AfterFunc(time.Duration(5+i*7%40)*time.Millisecond, func() {
					killed <- time.Now()
					child.Kill()
				})
				notice()
				took := time.Since(<-killed)
				total, worst = total+took, max(worst, took)
			}
			b.ReportMetric(float64(total)/float64(b.N), "ns/op")
			b.ReportMetric(worst.Seconds()*1000, "worst-ms")
		})
	}
}
