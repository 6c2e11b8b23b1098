package queue_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/rlitego/rlite-go/rlite"
)

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// openTemporary opens a database that done removes.
func openTemporary() (db *rlite.DB, done func()) {
	dir, err := os.MkdirTemp("", "example")
	must(err)
	db, err = rlite.Open(filepath.Join(dir, "jobs.db"))
	must(err)
	return db, func() {
		must(db.Close())
		must(os.RemoveAll(dir))
	}
}

// A pipe with back-pressure: the producer is never more than two items ahead.
func Example() {
	db, done := openTemporary()
	defer done()
	ctx, pages := context.Background(), db.Queue("pages")
	must(pages.Create(ctx, 2))

	produced := make(chan struct{})
	go func() { // or any other process
		defer close(produced)
		for i := range 3 {
			must(pages.Put(ctx, fmt.Append(nil, "page ", i+1)))
		}
		must(pages.Close(ctx))
	}()

	for item, err := range pages.Items(ctx) {
		must(err)
		fmt.Println(string(item))
	}
	<-produced
	// Output:
	// page 1
	// page 2
	// page 3
}

func ExampleQueue_TryPut() {
	db, done := openTemporary()
	defer done()
	ctx, q := context.Background(), db.Queue("one")
	must(q.Create(ctx, 1))
	fmt.Println(q.TryPut(ctx, []byte("first")))
	fmt.Println(q.TryPut(ctx, []byte("second")))
	// Output:
	// <nil>
	// queue "one": it is full
}

func ExampleQueue_Reserve() {
	db, done := openTemporary()
	defer done()
	ctx, q := context.Background(), db.Queue("mail")
	must(q.Create(ctx, 0))
	_, err := q.PutBatch(ctx, [][]byte{[]byte("ann"), []byte("bob")})
	must(err)

	r, err := q.Reserve(ctx, 10)
	must(err)
	fmt.Printf("reserved %s\n", r.Items)
	must(r.ConfirmFirst(ctx, 1)) // only the first was sent

	item, err := q.Get(ctx)
	must(err)
	fmt.Printf("%s came back\n", item)
	// Output:
	// reserved [ann bob]
	// bob came back
}
