package rpc_test

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/rlitetest"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

func TestMain(m *testing.M) {
	testproc.Dispatch()
	goleak.VerifyTestMain(m)
}

// bodiesIn returns the files of bodies in the folder of a database.
func bodiesIn(path string) []string {
	return dbtest.Must(filepath.Glob(filepath.Join(filepath.Dir(path), "*stream-*")))
}

func withBody() rpc.Message { return rpc.Message{Body: strings.NewReader("body")} }

func TestConformance(t *testing.T) { conformance.RPC(t, conformance.OnFile) }

func TestSmallCallStartsNothing(t *testing.T) {
	// On a real clock, the handle starts a goroutine for scheduled messages a moment after Open.
	e, ctx := dbtest.New(t, rlitetest.WithClock(rlitetest.NewClock(time.Now()))).Endpoint("e"), dbtest.Context(t)
	before := runtime.NumGoroutine()
	call, request := dbtest.Must(e.Send(ctx, rpc.Message{})), dbtest.Must(e.Collect(ctx))
	request.Context().Value(t)
	if now := runtime.NumGoroutine(); now > before {
		t.Errorf("%d goroutines, and %d before", now, before)
	}
	dbtest.OK(request.Respond(ctx, rpc.Message{}))
	dbtest.Must(call.Wait(ctx))
}

func TestLostDatabaseFailsTheCall(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.Must(rlite.Open(filepath.Join(t.TempDir(), "test.db"))), dbtest.Context(t)
	defer db.Close()
	call, request := dbtest.Must(db.Endpoint("e").Send(ctx, withBody())), dbtest.Must(db.Endpoint("e").Collect(ctx))
	dbtest.OK(os.Remove(db.Path()))
	_, err := call.Wait(ctx)
	if dbtest.WantError(t, err, rlite.ErrLost); !rpc.MayHaveRun(err) {
		t.Errorf("got %v", err)
	}
	<-request.Context().Done()
	dbtest.WantError(t, context.Cause(request.Context()), rlite.ErrLost)
	dbtest.WantError(t, request.Respond(ctx, withBody()), rlite.ErrLost)
	if left := bodiesIn(db.Path()); left != nil {
		t.Errorf("left behind: %v", left)
	}
}

func TestDamagedBodyFailsItsSizeCheck(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t), dbtest.Context(t)
	dbtest.OK(os.Chmod(db.Path(), 0o664))
	for _, size := range []int64{3, 5} {
		call := dbtest.Must(db.Endpoint("e").Send(ctx, withBody()))
		file := bodiesIn(db.Path())[0]
		if mode := dbtest.Must(os.Stat(file)).Mode(); mode != 0o664 {
			t.Errorf("the body has the mode %v, and not the database's", mode)
		}
		dbtest.OK(os.Truncate(file, size))
		_, err := io.ReadAll(dbtest.Must(db.Endpoint("e").Collect(ctx)).Body)
		dbtest.WantError(t, err, rpc.ErrSize)
		call.Cancel()
	}
}

func TestGCRemovesOnlyBodiesWithoutACall(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t), dbtest.Context(t)
	dbtest.Must(db.Endpoint("e").Send(ctx, withBody()))
	live := bodiesIn(db.Path())[0]
	dbtest.OK(os.WriteFile(live[:len(live)-32]+strings.Repeat("0", 32), nil, 0o600))
	dbtest.Must(db.GC(ctx))
	if left := bodiesIn(db.Path()); len(left) != 1 || left[0] != live {
		t.Errorf("left %v, want %v", left, live)
	}
	if dbtest.OK(db.Close()); bodiesIn(db.Path()) != nil {
		t.Error("Close left a body")
	}
}

// To other handles, one that stays inside a transaction behaves like a stopped process.
func TestCallsEndAfterABusySpell(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t, rlite.WithBusyTimeout(time.Second)), dbtest.Context(t)
	caller, worker := db.Endpoint("e"), dbtest.Open(t, db.Path()).Endpoint("e")
	s := dbtest.Must(store.Open(db.Path(), store.Options{}))
	defer s.Close()
	answered, request := dbtest.Must(worker.Send(ctx, rpc.Message{})), dbtest.Must(caller.Collect(ctx))
	cancelled, abandoned := dbtest.Must(caller.Send(ctx, rpc.Message{})), dbtest.Must(worker.Collect(ctx))
	dbtest.OK(s.View(ctx, func(*store.Tx) error {
		payload := []byte("kept")
		dbtest.WantError(t, request.Respond(ctx, rpc.Message{Payload: payload}), rlite.ErrBusy)
		clear(payload)
		cancelled.Cancel()
		return nil
	}))
	if got, err := answered.Wait(ctx); err != nil || string(got.Payload) != "kept" {
		t.Errorf("got %q, %v", got.Payload, err)
	}
	<-abandoned.Context().Done()
	dbtest.OK(db.Close())
}

// lengths is a stream store that keeps only the length of its bodies, which are zeros.
type lengths map[string]*length

type length int64

func (lengths) Name() string { return "lengths" }

func (l lengths) Create(_ context.Context, id string) (io.WriteCloser, error) {
	l[id] = new(length)
	return l[id], nil
}

func (l lengths) Open(_ context.Context, id string) (io.ReadCloser, error) {
	return io.NopCloser(io.LimitReader(zeros{}, int64(*l[id]))), nil
}

func (l lengths) Remove(_ context.Context, id string) error {
	delete(l, id)
	return nil
}

func (l *length) Write(p []byte) (int, error) {
	*l += length(len(p))
	return len(p), nil
}

func (*length) Close() error { return nil }

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

// echoBody sends size bytes there and back, and returns all that was allocated meanwhile.
func echoBody(t testing.TB, db *rlite.DB, size int64) (allocated uint64) {
	e, ctx := db.Endpoint("e"), t.Context()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	call := dbtest.Must(e.Send(ctx, rpc.Message{Body: io.LimitReader(zeros{}, size), Size: size}))
	request := dbtest.Must(e.Collect(ctx))
	dbtest.OK(request.Respond(ctx, rpc.Message{Body: request.Body}))
	if n, err := io.Copy(io.Discard, dbtest.Must(call.Wait(ctx)).Body); n != size || err != nil {
		t.Fatalf("got %d bytes, %v", n, err)
	}
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestHugeBodyNeedsLittleHeap(t *testing.T) {
	streams := lengths{}
	db := dbtest.New(t, rlite.WithStreamStore(streams))
	if allocated := echoBody(t, db, 1<<30); allocated > 8<<20 || len(streams) != 0 {
		t.Errorf("allocated %d bytes, and left %d bodies", allocated, len(streams))
	}
}

// BenchmarkHugeBody does the same through real files.
func BenchmarkHugeBody(b *testing.B) {
	db := dbtest.New(b)
	b.SetBytes(2 << 30)
	b.ReportAllocs()
	for b.Loop() {
		echoBody(b, db, 1<<30)
	}
}

func TestCheckFindsFaults(t *testing.T) {
	t.Parallel()
	for want, row := range map[string][3]string{
		"has a malformed key":         {"rpc.calls", "short", ""},
		"is queued without a request": {"rpc.calls", "0123456789abcdef", "\x00\x00\x00\x01e"},
		"belongs to no queued call":   {"rpc.requests", "\x01e01234567", "\x01\x01\x00\x00\x00\x00"},
		"is malformed":                {"rpc.streams", "../x", "\x01\x00"},
	} {
		dbtest.WantFault(t, row[0], row[1], row[2], want)
	}
}
