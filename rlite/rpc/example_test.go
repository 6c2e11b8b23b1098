package rpc_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func openExample() (db *rlite.DB, cleanUp func()) {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	db, err = rlite.Open(filepath.Join(dir, "calls.db"))
	check(err)
	return db, func() { check(errors.Join(db.Close(), os.RemoveAll(dir))) }
}

func ExampleEndpoint_Serve() {
	db, cleanUp := openExample()
	defer cleanUp()
	ctx, stop := context.WithCancel(context.Background())

	var worker sync.WaitGroup // usually another process
	worker.Go(func() {
		check(db.Endpoint("upper").Serve(ctx, func(_ context.Context, request rpc.Content) (rpc.Message, error) {
			if len(request.Payload) == 0 {
				return rpc.Message{}, errors.New("nothing to do")
			}
			return rpc.Message{Payload: bytes.ToUpper(request.Payload)}, nil
		}, rpc.WithConcurrency(4)))
	})

	response, err := db.Endpoint("upper").Call(ctx, []byte("hello"))
	check(err)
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
	db, cleanUp := openExample()
	defer cleanUp()
	ctx, endpoint := context.Background(), db.Endpoint("copy")

	call, err := endpoint.Send(ctx, rpc.Message{Body: strings.NewReader("of any size\n")})
	check(err)

	request, err := endpoint.Collect(ctx) // in the worker
	check(err)
	check(request.Respond(ctx, rpc.Message{Body: request.Body, Size: request.Body.Size()}))

	response, err := call.Wait(ctx)
	check(err)
	defer response.Body.Close()
	_, err = io.Copy(os.Stdout, response.Body)
	check(err)
	// Output: of any size
}

func ExampleMayHaveRun() {
	db, cleanUp := openExample()
	defer cleanUp()

	_, err := db.Endpoint("charge").Call(context.Background(), []byte("$5"), rpc.WithPickupTimeout(time.Millisecond))
	if err != nil && !rpc.MayHaveRun(err) {
		fmt.Println("safe to send again:", errors.Unwrap(err))
	}
	// Output: safe to send again: no worker collected the request in time
}
