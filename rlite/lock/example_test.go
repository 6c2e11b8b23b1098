package lock_test

import (
	"context"
	"errors"
	"fmt"

	"github.com/rlitego/rlite-go/internal/testkit/example"
	"github.com/rlitego/rlite-go/rlite/lock"
)

func ExampleMutex() {
	db, done := example.Open()
	defer done()
	ctx := context.Background()

	first, err := db.Mutex("deploy").Acquire(ctx)
	example.Check(err)
	_, err = db.Mutex("deploy").TryAcquire(ctx) // here, or in any other process
	fmt.Println(err)
	example.Check(first.Release(ctx))

	second, err := db.Mutex("deploy").Acquire(ctx)
	example.Check(err)
	fmt.Println("the token rose:", second.Token() > first.Token())
	example.Check(second.Release(ctx))
	// Output:
	// mutex "deploy": no slot is free
	// the token rose: true
}

func ExampleSemaphore() {
	db, done := example.Open()
	defer done()
	ctx := context.Background()

	gpus := db.Semaphore("gpus")
	example.Check(gpus.Create(ctx, 2))
	a, err := gpus.Acquire(ctx)
	example.Check(err)
	b, err := gpus.Acquire(ctx)
	example.Check(err)

	example.Check(gpus.Resize(ctx, 1))
	fmt.Println(a.Slot(), a.Verify(ctx))
	fmt.Println(b.Slot(), b.Verify(ctx))
	example.Check(b.Release(ctx))
	example.Check(gpus.Drain(ctx)) // the removed slot is no longer in use
	// Output:
	// 0 <nil>
	// 1 semaphore "gpus": lock was lost: its slot was removed
}

func ExampleLock_Context() {
	db, done := example.Open()
	defer done()
	ctx := context.Background()

	leader := db.PersistentMutex("leader")
	example.Check(leader.Enable(ctx))
	held, err := leader.Acquire(ctx)
	example.Check(err)

	example.Check(leader.Disable(ctx)) // by an administrator
	<-held.Context().Done()
	fmt.Println(errors.Is(context.Cause(held.Context()), lock.ErrLost))
	example.Check(held.Release(ctx))
	// Output: true
}
