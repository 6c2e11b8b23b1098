package rpc_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/example"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

func ExampleEndpoint_Serve() {
	db, done := example.Open()
	defer done()
	ctx, stop := context.WithCancel(context.Background())

	var worker sync.WaitGroup // usually another process
	worker.Go(func() {
		example.Check(db.Endpoint("upper").Serve(ctx, func(_ context.Context, request rpc.Content) (rpc.Message, error) {
			if len(request.Payload) == 0 {
				return rpc.Message{}, errors.New("nothing to do")
			}
			return rpc.Message{Payload: bytes.ToUpper(request.Payload)}, nil
		}, rpc.WithConcurrency(4)))
	})

	response, err := db.Endpoint("upper").Call(ctx, []byte("hello"))
	example.Check(err)
	fmt.Printf("%s\n", response)
	_, err = db.Endpoint("upper").Call(ctx, nil)
	fmt.Println(err)

	stop()
	worker.Wait()
	// Output:
	// HELLO
	// endpoint "upper": the handler failed: nothing to do (the request may have run)
}

func ExampleEndpoint_Send() {
	db, done := example.Open()
	defer done()
	ctx, endpoint := context.Background(), db.Endpoint("copy")

	call, err := endpoint.Send(ctx, rpc.Message{Body: strings.NewReader("of any size\n")})
	example.Check(err)

	request, err := endpoint.Collect(ctx) // in the worker
	example.Check(err)
	example.Check(request.Respond(ctx, rpc.Message{Body: request.Body, Size: request.Body.Size()}))

	response, err := call.Wait(ctx)
	example.Check(err)
	defer response.Body.Close()
	_, err = io.Copy(os.Stdout, response.Body)
	example.Check(err)
	// Output: of any size
}

func ExampleMayHaveRun() {
	db, done := example.Open()
	defer done()

	_, err := db.Endpoint("charge").Call(context.Background(), []byte("$5"), rpc.WithPickupTimeout(time.Millisecond))
	if err != nil && !rpc.MayHaveRun(err) {
		fmt.Println("safe to send again:", errors.Unwrap(err))
	}
	// Output: safe to send again: no worker collected the request in time
}
