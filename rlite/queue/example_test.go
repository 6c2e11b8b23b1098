package queue_test

import (
	"context"
	"fmt"

	"github.com/rlitego/rlite-go/internal/testkit/example"
)

// A pipe with back-pressure: the producer is never more than two items ahead.
func Example() {
	db, done := example.Open()
	defer done()
	ctx, pages := context.Background(), db.Queue("pages")
	example.Check(pages.Create(ctx, 2))

	produced := make(chan struct{})
	go func() { // or any other process
		defer close(produced)
		for i := range 3 {
			example.Check(pages.Put(ctx, fmt.Append(nil, "page ", i+1)))
		}
		example.Check(pages.Close(ctx))
	}()

	for item, err := range pages.Items(ctx) {
		example.Check(err)
		fmt.Println(string(item))
	}
	<-produced
	// Output:
	// page 1
	// page 2
	// page 3
}

func ExampleQueue_TryPut() {
	db, done := example.Open()
	defer done()
	ctx, q := context.Background(), db.Queue("one")
	example.Check(q.Create(ctx, 1))
	fmt.Println(q.TryPut(ctx, []byte("first")))
	fmt.Println(q.TryPut(ctx, []byte("second")))
	// Output:
	// <nil>
	// queue "one": it is full
}

func ExampleQueue_Reserve() {
	db, done := example.Open()
	defer done()
	ctx, q := context.Background(), db.Queue("mail")
	example.Check(q.Create(ctx, 0))
	_, err := q.PutBatch(ctx, [][]byte{[]byte("ann"), []byte("bob")})
	example.Check(err)

	r, err := q.Reserve(ctx, 10)
	example.Check(err)
	fmt.Printf("reserved %s\n", r.Items)
	example.Check(r.ConfirmFirst(ctx, 1)) // only the first was sent

	item, err := q.Get(ctx)
	example.Check(err)
	fmt.Printf("%s came back\n", item)
	// Output:
	// reserved [ann bob]
	// bob came back
}
