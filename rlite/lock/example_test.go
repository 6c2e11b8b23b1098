package lock_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/lock"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func openExample() (db *rlite.DB, cleanUp func()) {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	db, err = rlite.Open(filepath.Join(dir, "locks.db"))
	check(err)
	return db, func() { check(errors.Join(db.Close(), os.RemoveAll(dir))) }
}

func ExampleMutex() {
	db, cleanUp := openExample()
	defer cleanUp()
	ctx := context.Background()

	first, err := db.Mutex("deploy").Acquire(ctx)
	check(err)
	_, err = db.Mutex("deploy").TryAcquire(ctx) // here, or in any other process
	fmt.Println(err)
	check(first.Release(ctx))

	second, err := db.Mutex("deploy").Acquire(ctx)
	check(err)
	fmt.Println("the token rose:", second.Token() > first.Token())
	check(second.Release(ctx))
	// Output:
	// mutex "deploy": no slot is free
	// the token rose: true
}

func ExampleSemaphore() {
	db, cleanUp := openExample()
	defer cleanUp()
	ctx := context.Background()

	gpus := db.Semaphore("gpus")
	check(gpus.Create(ctx, 2))
	a, err := gpus.Acquire(ctx)
	check(err)
	b, err := gpus.Acquire(ctx)
	check(err)

	check(gpus.Resize(ctx, 1))
	fmt.Println(a.Slot(), a.Verify(ctx))
	fmt.Println(b.Slot(), b.Verify(ctx))
	check(b.Release(ctx))
	check(gpus.Drain(ctx)) // the removed slot is no longer in use
	// Output:
	// 0 <nil>
	// 1 semaphore "gpus": lock was lost: its slot was removed
}

func ExampleLock_Context() {
	db, cleanUp := openExample()
	defer cleanUp()
	ctx := context.Background()

	leader := db.PersistentMutex("leader")
	check(leader.Enable(ctx))
	held, err := leader.Acquire(ctx)
	check(err)

	check(leader.Disable(ctx)) // by an administrator
	<-held.Context().Done()
	fmt.Println(errors.Is(context.Cause(held.Context()), lock.ErrLost))
	check(held.Release(ctx))
	// Output: true
}
