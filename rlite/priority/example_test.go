package priority_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/rlitego/rlite-go/rlite"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func Example() {
	dir := must(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dir)
	db := must(rlite.Open(filepath.Join(dir, "crawl.db")))
	defer db.Close()

	ctx, stale := context.Background(), db.PriorityQueue("stale pages")
	must(stale.Update(ctx, 61, 5))
	must(stale.Update(ctx, 17, 8))
	must(stale.Update(ctx, 61, 3)) // ties with 17, which got there first
	for range 2 {
		fmt.Printf("%+v\n", must(stale.Next(ctx)))
	}
	// Output:
	// {ID:17 Priority:8}
	// {ID:61 Priority:8}
}

func ExampleQueue_Reserve() {
	dir := must(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dir)
	db := must(rlite.Open(filepath.Join(dir, "crawl.db")))
	defer db.Close()

	ctx, stale := context.Background(), db.PriorityQueue("stale pages")
	must(stale.Update(ctx, 61, 5))
	r := must(stale.Reserve(ctx))
	must(stale.Update(ctx, 61, 2)) // the page changes again while it is being fetched
	if err := r.Confirm(ctx); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("did %+v, next is %+v\n", r.Item, must(stale.Peek(ctx)))
	// Output: did {ID:61 Priority:5}, next is {ID:61 Priority:2}
}
