package conformance

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"strings"
	"testing/iotest"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

func (t rpcTest) bodies() {
	t.serve(t.worker, echoRequest)
	for _, size := range []int64{0, 1, 1<<20 + 1} {
		data := dbtest.Must(io.ReadAll(io.LimitReader(rand.NewChaCha8([32]byte{}), size)))
		var sent, received [2]int64
		response, err := t.caller.Do(t.ctx, rpc.Message{
			Payload: []byte("head"), Body: strings.NewReader(string(data)), Size: size,
			Progress: func(done, total int64) { sent = [2]int64{done, total} },
		})
		t.is(err, nil)
		response.Body.OnProgress(func(done, total int64) { received = [2]int64{done, total} })
		got, err := io.ReadAll(response.Reader())
		if t.is(err, nil); string(got) != "head"+string(data) || response.Body.Size() != size {
			t.Errorf("%d bytes came back as %d", size, len(got))
		}
		if want := [2]int64{size, size}; sent != want || received != want {
			t.Errorf("the progress of %d bytes ended at %v and %v", size, sent, received)
		}
	}
	t.serve(t.other.Endpoint("both"), func(context.Context, rpc.Content) (rpc.Message, error) {
		return rpc.Message{Payload: []byte("head "), Body: strings.NewReader("body")}, nil
	})
	if got, err := t.db.Endpoint("both").Call(t.ctx, nil); err != nil || string(got) != "head body" {
		t.Errorf("Call = %q, %v", got, err)
	}
}

func (t rpcTest) badBodies() {
	broken := errors.New("broken")
	for _, size := range []int64{-1, 3, 5} {
		_, err := t.caller.Do(t.ctx, rpc.Message{Body: strings.NewReader("four"), Size: size})
		t.failed(err, rpc.ErrSize, false)
	}
	_, err := t.caller.Do(t.ctx, rpc.Message{Body: iotest.ErrReader(broken)})
	t.failed(err, broken, false)
	ctx, cancel := context.WithCancel(t.ctx)
	defer cancel()
	_, err = t.caller.Do(ctx, rpc.Message{Body: rand.NewChaCha8([32]byte{}), Progress: func(int64, int64) { cancel() }})
	t.failed(err, context.Canceled, false)
	t.nothingToCollect()

	call := t.send("")
	t.is(dbtest.Must(t.worker.Collect(t.ctx)).Respond(t.ctx, rpc.Message{Body: strings.NewReader("four"), Size: 5}), rpc.ErrSize)
	t.fails(call, rpc.ErrHandler, true)
}

// unwantedBodies leaves it to the end of the test to find what was not removed.
func (t rpcTest) unwantedBodies() {
	message := func() rpc.Message { return rpc.Message{Body: strings.NewReader("body")} }
	begin := func() (*rpc.Call, *rpc.Request) {
		return dbtest.Must(t.caller.Send(t.ctx, message())), dbtest.Must(t.worker.Collect(t.ctx))
	}
	dbtest.Must(t.caller.Send(t.ctx, message())).Cancel()

	call, request := begin()
	call.Cancel()
	t.is(request.Respond(t.ctx, message()), nil)

	call, request = begin()
	t.is(request.Respond(t.ctx, message()), nil)
	call.Cancel()

	call, request = begin()
	endless := iotest.OneByteReader(rand.NewChaCha8([32]byte{}))
	t.is(request.Respond(t.ctx, rpc.Message{Body: endless, Progress: func(int64, int64) { call.Cancel() }}), nil)

	call, request = begin()
	t.is(request.Respond(t.ctx, message()), nil)
	t.is(t.other.Close(), nil) // the body is the caller's now
	body := dbtest.Must(call.Wait(t.ctx)).Body
	_, err := body.Read(make([]byte, 1))
	t.is(errors.Join(err, body.Close()), nil)
	_, err = body.Read(make([]byte, 1))
	t.is(err, rlite.ErrClosed)
}
