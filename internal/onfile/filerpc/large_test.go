package filerpc

import (
	"bytes"
	"path/filepath"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, path string) *Engine {
	s := must(store.Open(path, store.Options{}))
	t.Cleanup(func() { _ = s.Close() })
	return New(s, nil, nil)
}

func TestLargePayloads(t *testing.T) {
	ctx, e := t.Context(), open(t, filepath.Join(t.TempDir(), "test.db"))
	for _, size := range []int{40 << 10, 5 << 20} {
		question, answer := bytes.Repeat([]byte("q"), size), bytes.Repeat([]byte("a"), size)
		call := e.NewCall("e", engine.Envelope{Payload: question}, engine.CallConfig{Pickup: time.Hour})
		ok(t, call.Send(ctx))
		claim, request, err := e.Collect(ctx, "e", false)
		ok(t, err)
		ok(t, claim.Respond(ctx, engine.Envelope{Payload: answer}))
		ok(t, e.store.Check(ctx, nil))
		if !bytes.Equal(request.Payload, question) || !bytes.Equal(must(call.Wait(ctx)).Payload, answer) {
			t.Errorf("a payload of %d bytes has changed", size)
		}
	}
	if info := must(e.Info(ctx)); len(info.Endpoints) != 0 {
		t.Errorf("Info = %+v", info)
	}
}

func TestCollectGetsPastManyDeadAndExpiredCalls(t *testing.T) {
	const n = 5000
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "test.db")
	e, dying := open(t, path), open(t, path)
	for range n {
		ok(t, dying.NewCall("e", engine.Envelope{}, engine.CallConfig{Pickup: time.Hour}).Send(ctx))
		ok(t, e.NewCall("e", engine.Envelope{}, engine.CallConfig{}).Send(ctx))
	}
	ok(t, dying.store.Close())
	ok(t, e.NewCall("e", engine.Envelope{Payload: []byte("live")}, engine.CallConfig{Pickup: time.Hour}).Send(ctx))
	if _, request, err := e.Collect(ctx, "e", false); err != nil || string(request.Payload) != "live" {
		t.Fatalf("Collect = %q, %v", request.Payload, err)
	}
	if info := must(e.Info(ctx)).Endpoints[0]; info.Finished != n || info.Running != 1 || info.Queued != 0 {
		t.Errorf("Info = %+v", info)
	}
	ok(t, e.store.Check(ctx, nil))
}
