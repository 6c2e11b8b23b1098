package queue_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/queue"
)

func TestMain(m *testing.M) {
	testproc.Dispatch()
	goleak.VerifyTestMain(m)
}

var background = context.Background()

func TestConformance(t *testing.T) { conformance.Queue(t, conformance.OnFile) }

// caller makes the call that its argument names, and stays alive.
var caller = testproc.NewRole("caller", func(args []string) (err error) {
	q := dbtest.Must(rlite.Open(args[0])).Queue("q")
	fmt.Println("calling")
	switch args[1] {
	case "put":
		err = q.Put(background, []byte("theirs"))
	case "get":
		_, err = q.Get(background)
	case "reserve":
		_, err = q.Reserve(background, 2)
	}
	fmt.Println(err)
	testproc.Hear()
	return nil
})

func start(t *testing.T, db *rlite.DB, call string) *testproc.Child {
	child := caller.Start(t, db.Path(), call)
	child.Expect("calling")
	return child
}

func create(db *rlite.DB, bound int, items ...string) *queue.Queue {
	q := db.Queue("q")
	dbtest.OK(q.Create(background, bound))
	for _, item := range items {
		dbtest.OK(q.Put(background, []byte(item)))
	}
	return q
}

func expect(t *testing.T, q *queue.Queue, items ...string) {
	t.Helper()
	for _, want := range items {
		if got, err := q.Get(dbtest.Context(t)); string(got) != want || err != nil {
			t.Fatalf("Get = %q, %v; want %q", got, err, want)
		}
	}
}

func TestKilledWaitersLeaveNoTrace(t *testing.T) {
	db := dbtest.New(t)
	q := create(db, 1)
	start(t, db, "get").Kill()
	dbtest.OK(q.TryPut(background, []byte("ours")))
	start(t, db, "put").Kill()
	survivor := start(t, db, "put")
	expect(t, q, "ours", "theirs")
	survivor.Expect("<nil>")
	info := dbtest.Must(q.Info(background))
	if info.Len != 0 || !strings.Contains(info.Producer, fmt.Sprintf("[%d]", survivor.Cmd.Process.Pid)) ||
		!strings.Contains(info.Consumer, fmt.Sprintf("[%d]", os.Getpid())) {
		t.Errorf("got %+v", info)
	}
}

func TestReservedItemsReturnOnlyAtADeath(t *testing.T) {
	db := dbtest.New(t)
	q := create(db, 0, "a", "b", "c")
	holder := start(t, db, "reserve")
	holder.Expect("<nil>")
	dbtest.Stop(holder, db)
	expect(t, q, "c")
	if _, err := q.TryGet(background); !errors.Is(err, queue.ErrEmpty) {
		t.Fatalf("with the holder stopped: %v", err)
	}
	holder.Kill()
	expect(t, q, "a", "b")
}

func TestSlowHolderDoesNotGrowTheFile(t *testing.T) {
	db := dbtest.New(t, rlite.WithJournalSize(256<<10))
	q := create(db, 2, "held")
	r, item := dbtest.Must(q.Reserve(background, 1)), make([]byte, 8<<10)
	for range 500 {
		dbtest.OK(q.Put(background, item))
		dbtest.Must(q.Get(background))
	}
	if size := dbtest.Must(db.Info(background)).FileBytes; size > 1<<20 {
		t.Errorf("the file has %d bytes", size)
	}
	dbtest.OK(r.Release(background))
	expect(t, q, "held")
}

func TestQueueOutlivesEveryHandle(t *testing.T) {
	db := dbtest.New(t)
	q := create(db, 9, "a", "b", "c")
	expect(t, q, "a")
	dbtest.Must(q.Reserve(background, 1))
	dbtest.OK(q.Close(background))
	want := dbtest.Must(q.Info(background))
	dbtest.OK(db.Close())
	q, want.Reserved = dbtest.Open(t, db.Path()).Queue("q"), 0
	if got := dbtest.Must(q.Info(background)); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	expect(t, q, "b", "c")
}

func BenchmarkPutGet(b *testing.B) {
	q, item := create(dbtest.New(b), 0), make([]byte, 64)
	b.ReportAllocs()
	for b.Loop() {
		dbtest.OK(q.Put(background, item))
		dbtest.Must(q.Get(background))
	}
}
