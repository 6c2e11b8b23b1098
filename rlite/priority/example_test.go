package priority_test

import (
	"context"
	"fmt"

	"github.com/rlitego/rlite-go/internal/testkit/example"
)

func Example() {
	db, done := example.Open()
	defer done()
	ctx, stale := context.Background(), db.PriorityQueue("stale pages")

	// 61 rises to tie with 17, which got there first.
	for _, update := range []struct{ id, amount uint32 }{{61, 5}, {17, 8}, {61, 3}, {4, 1}} {
		_, err := stale.Update(ctx, update.id, update.amount)
		example.Check(err)
	}
	for item, err := range stale.Items(ctx) { // waits while there is none
		example.Check(err)
		if fmt.Printf("%+v\n", item); item.ID == 61 {
			break
		}
	}
	left, err := stale.Len(ctx)
	example.Check(err)
	fmt.Println(left, "left")
	// Output:
	// {ID:17 Priority:8}
	// {ID:61 Priority:8}
	// 1 left
}

func ExampleQueue_Reserve() {
	db, done := example.Open()
	defer done()
	ctx, stale := context.Background(), db.PriorityQueue("stale pages")

	_, err := stale.Update(ctx, 61, 5)
	example.Check(err)
	r, err := stale.Reserve(ctx)
	example.Check(err)
	_, err = stale.Update(ctx, 61, 2) // the page changes again while it is being fetched
	example.Check(err)
	example.Check(r.Confirm(ctx))

	next, err := stale.Peek(ctx)
	example.Check(err)
	fmt.Printf("did %+v, next is %+v\n", r.Item, next)
	// Output: did {ID:61 Priority:5}, next is {ID:61 Priority:2}
}
