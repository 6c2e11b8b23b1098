package conformance

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// Queue tests bounded queues.
func Queue(t *testing.T, newDB Opener) {
	runWithFixtures(t, newDB, map[string]func(queueTest){
		"Existence":        queueTest.existence,
		"NamesAndItems":    queueTest.namesAndItems,
		"BadInput":         queueTest.badInput,
		"Bound":            queueTest.bound,
		"Batches":          queueTest.batches,
		"Counters":         queueTest.counters,
		"Close":            queueTest.close,
		"Delete":           queueTest.delete,
		"DeleteUnderACall": queueTest.deleteUnderACall,
		"Peek":             queueTest.peek,
		"WaitClosed":       queueTest.waitClosed,
		"Cancel":           queueTest.cancel,
		"ClosedDatabase":   queueTest.closedDatabase,
		"Iterator":         queueTest.iterator,
		"Reserve":          queueTest.reserve,
		"ReserveAndClose":  queueTest.reserveAndClose,
		"ManyOnEitherSide": queueTest.manyOnEitherSide,
	})
}

type queueTest struct{ fixture }

// create returns the queue "q", through each handle.
func (t queueTest) create(bound int, items ...string) (q, other *queue.Queue) {
	t.Helper()
	q = t.db.Queue("q")
	t.is(q.Create(t.ctx, bound), nil)
	t.is(errorOf(q.PutBatch(t.ctx, asItems(items...))), nil)
	return q, t.other.Queue("q")
}

func asItems(texts ...string) (items [][]byte) {
	for _, text := range texts {
		items = append(items, []byte(text))
	}
	return items
}

func (t queueTest) same(got [][]byte, want ...string) {
	t.Helper()
	if !slices.EqualFunc(got, asItems(want...), bytes.Equal) {
		t.Fatalf("got %.40q, want %.40q", got, want)
	}
}

// drain fails unless the queue gives just these items, and then the error end.
func (t queueTest) drain(q *queue.Queue, end error, want ...string) {
	t.Helper()
	var got [][]byte
	item, err := q.TryGet(t.ctx)
	for ; err == nil; item, err = q.TryGet(t.ctx) {
		got = append(got, item)
	}
	t.same(got, want...)
	t.is(err, end)
}

func putting(q *queue.Queue, item string) func(context.Context) error {
	return func(ctx context.Context) error { return q.Put(ctx, []byte(item)) }
}

func getting(q *queue.Queue, want string) func(context.Context) error {
	return func(ctx context.Context) error {
		item, err := q.Get(ctx)
		if err == nil && string(item) != want {
			return fmt.Errorf("got %q, want %q", item, want)
		}
		return err
	}
}

func (t queueTest) existence() {
	q := t.db.Queue("q")
	for _, err := range []error{
		q.Put(t.ctx, nil), q.TryPut(t.ctx, nil), errorOf(q.Get(t.ctx)), errorOf(q.TryGet(t.ctx)), errorOf(q.Reserve(t.ctx, 1)),
		q.Close(t.ctx), q.Delete(t.ctx), errorOf(q.Len(t.ctx)), errorOf(q.Pin(t.ctx)),
	} {
		t.is(err, queue.ErrNotFound)
	}
	_, other := t.create(1, "kept")
	t.is(other.Create(t.ctx, 5), queue.ErrExists)
	t.is(other.TryPut(t.ctx, nil), queue.ErrFull)
	t.is(q.Close(t.ctx), nil)
	t.is(other.Create(t.ctx, 5), queue.ErrExists)
	t.drain(other, queue.ErrClosed, "kept")
}

func (t queueTest) namesAndItems() {
	names := []string{"", "\x00", "a", "a\x00", "ab", "b", strings.Repeat("n", rlite.DefaultMaxNameSize), "\xff\r\n"}
	large := strings.Repeat("0123456", 50_000)
	for _, name := range names {
		t.is(t.db.Queue(name).Create(t.ctx, 0), nil)
		t.is(errorOf(t.db.Queue(name).PutBatch(t.ctx, asItems(name, ""))), nil)
	}
	var listed []string
	for _, info := range dbtest.Must(t.other.Queues(t.ctx)) {
		listed = append(listed, info.Name)
	}
	if !slices.Equal(listed, names) {
		t.Errorf("the queues are %.20q, want %.20q", listed, names)
	}
	for _, name := range names {
		t.drain(t.other.Queue(name), queue.ErrEmpty, name, "")
	}
	q, other := t.create(0, large, "small")
	t.is(dbtest.Must(q.Reserve(t.ctx, 2)).Release(t.ctx), nil)
	t.drain(other, queue.ErrEmpty, large, "small")
}

func (t queueTest) badInput() {
	q, _ := t.create(0, "kept")
	long := t.db.Queue(strings.Repeat("n", rlite.DefaultMaxNameSize+1))
	t.is(long.Create(t.ctx, 0), rlite.ErrNameTooLong)
	t.is(long.Put(t.ctx, nil), rlite.ErrNameTooLong)
	t.is(errorOf(long.Info(t.ctx)), rlite.ErrNameTooLong)
	t.is(errorOf(q.PutBatch(t.ctx, [][]byte{nil, make([]byte, rlite.DefaultMaxMessageSize+1)})), rlite.ErrMessageTooLarge)
	for i, err := range []error{t.db.Queue("new").Create(t.ctx, -1), errorOf(q.GetBatch(t.ctx, 0)), errorOf(q.Reserve(t.ctx, -1))} {
		if err == nil {
			t.Errorf("bad call %d succeeded", i)
		}
	}
	t.drain(q, queue.ErrEmpty, "kept")
}

func (t queueTest) bound() {
	q, other := t.create(2, "a", "b")
	t.is(q.TryPut(t.ctx, nil), queue.ErrFull)
	put := t.blocked(t.ctx, putting(q, "c"))
	t.is(getting(other, "a")(t.ctx), nil)
	t.is(put(), nil)
	t.drain(other, queue.ErrEmpty, "b", "c")
	get := t.blocked(t.ctx, getting(other, "d"))
	t.is(q.TryPut(t.ctx, []byte("d")), nil)
	t.is(get(), nil)
}

func (t queueTest) batches() {
	q, other := t.create(3, "a")
	if n, err := q.TryPutBatch(t.ctx, asItems("b", "c", "x")); n != 2 || !errors.Is(err, queue.ErrFull) {
		t.Fatalf("TryPutBatch = %d, %v", n, err)
	}
	t.same(dbtest.Must(other.GetBatch(t.ctx, 2)), "a", "b")
	t.same(dbtest.Must(other.TryGetBatch(t.ctx, 9)), "c")
	t.is(errorOf(other.TryGetBatch(t.ctx, 9)), queue.ErrEmpty)

	var n int
	put := t.blocked(t.ctx, func(ctx context.Context) (err error) {
		n, err = q.PutBatch(ctx, asItems("1", "2", "3", "4", "5", "6", "7"))
		return err
	})
	t.same(dbtest.Must(other.GetBatch(t.ctx, 9)), "1", "2", "3")
	for dbtest.Must(other.Len(t.ctx)) < 3 {
	}
	t.is(other.Close(t.ctx), nil)
	if t.is(put(), queue.ErrClosed); n != 6 {
		t.Errorf("PutBatch says that it put %d items, want 6", n)
	}
	t.drain(other, queue.ErrClosed, "4", "5", "6")
}

func (t queueTest) counters() {
	q, other := t.create(7)
	want := queue.Info{Name: "q", Bound: 7}
	expect := func() {
		t.Helper()
		if got := dbtest.Must(other.Info(t.ctx)); got != want {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	}
	expect()
	t.is(errorOf(q.PutBatch(t.ctx, asItems("a", "bb", "cccc"))), nil)
	if want.Producer = dbtest.Must(q.Info(t.ctx)).Producer; !strings.Contains(want.Producer, fmt.Sprintf("[%d]@", os.Getpid())) {
		t.Errorf("the producer is %q", want.Producer)
	}
	want.Len, want.ProducedMessages, want.ProducedBytes = 3, 3, 7
	expect()
	t.is(getting(q, "a")(t.ctx), nil)
	r := dbtest.Must(q.Reserve(t.ctx, 2))
	want.Len, want.Reserved, want.ConsumedMessages, want.ConsumedBytes, want.Consumer = 2, 2, 1, 1, want.Producer
	expect()
	t.is(r.ConfirmFirst(t.ctx, 1), nil)
	t.is(q.Close(t.ctx), nil)
	want.Len, want.Reserved, want.ConsumedMessages, want.ConsumedBytes, want.Closed = 1, 0, 2, 3, true
	expect()
	if all := dbtest.Must(t.other.Info(t.ctx)).Queues; !slices.Equal(all, []queue.Info{want}) {
		t.Errorf("the database has %+v", all)
	}
}

func (t queueTest) close() {
	q, other := t.create(1, "a")
	put := t.blocked(t.ctx, putting(q, "b"))
	t.is(other.Close(t.ctx), nil)
	t.is(put(), queue.ErrClosed)
	t.is(q.Close(t.ctx), queue.ErrClosed)
	t.drain(q, queue.ErrClosed, "a")
	t.is(q.Put(t.ctx, nil), queue.ErrClosed)

	t.is(q.Delete(t.ctx), nil)
	t.create(0)
	gets := []func() error{t.blocked(t.ctx, getting(q, "")), t.blocked(t.ctx, getting(q, "")), t.blocked(t.ctx, getting(other, ""))}
	t.is(other.Close(t.ctx), nil)
	for _, get := range gets {
		t.is(get(), queue.ErrClosed)
	}
}

func (t queueTest) delete() {
	q, other := t.create(1, "old")
	r, pinned := dbtest.Must(q.Reserve(t.ctx, 1)), dbtest.Must(q.Pin(t.ctx))
	put, get := t.blocked(t.ctx, putting(pinned, "lost")), t.blocked(t.ctx, getting(pinned, ""))
	t.is(other.Delete(t.ctx), nil)
	t.is(other.Create(t.ctx, 0), nil)
	t.is(other.Put(t.ctx, []byte("new")), nil)
	for _, err := range []error{put(), get(), r.Release(t.ctx), pinned.Put(t.ctx, nil), pinned.Close(t.ctx), pinned.Delete(t.ctx)} {
		t.is(err, queue.ErrDeleted)
		t.is(err, queue.ErrNotFound)
	}
	if info := dbtest.Must(q.Info(t.ctx)); info.ProducedMessages != 1 || info.Consumer != "" {
		t.Errorf("the new queue is %+v", info)
	}
	t.drain(q, queue.ErrEmpty, "new")
}

// A call is tied to its queue from when it reaches the engine. On Redis nothing shows
// that moment, so a round that Delete may have won is played again with more time.
func (t queueTest) deleteUnderACall() {
	for start := time.Millisecond; ; start *= 4 {
		q, other := t.create(1, "old")
		dbtest.Must(q.Reserve(t.ctx, 1))
		put, get := t.blocked(t.ctx, putting(q, "lost")), t.blocked(t.ctx, getting(q, ""))
		time.Sleep(start)
		t.is(errors.Join(other.Delete(t.ctx), other.Create(t.ctx, 0), other.Put(t.ctx, []byte("new"))), nil)
		putErr, getErr := put(), get()
		if errors.Is(putErr, queue.ErrDeleted) && errors.Is(getErr, queue.ErrDeleted) {
			t.drain(q, queue.ErrEmpty, "new")
			return
		} else if start > 2*time.Second {
			t.Fatalf("Put returned %v and Get %v", putErr, getErr)
		}
		t.is(other.Delete(t.ctx), nil)
	}
}

func (t queueTest) cancel() {
	q, other := t.create(1, "a")
	ctx, cancel := context.WithCancel(t.ctx)
	put := t.blocked(ctx, putting(q, "x"))
	cancel()
	t.is(put(), context.Canceled)
	t.is(errorOf(q.Get(ctx)), context.Canceled)
	t.is(dbtest.Must(q.Reserve(t.ctx, 1)).Release(ctx), nil)
	t.drain(other, queue.ErrEmpty, "a")

	ctx, cancel = context.WithCancel(t.ctx)
	get := t.blocked(ctx, getting(q, ""))
	cancel()
	t.is(get(), context.Canceled)
	t.is(other.Put(t.ctx, []byte("b")), nil)
	t.drain(other, queue.ErrEmpty, "b")
}

func (t queueTest) closedDatabase() {
	q, other := t.create(0, "a")
	dbtest.Must(q.Reserve(t.ctx, 1))
	t.is(t.db.Queue("empty").Create(t.ctx, 0), nil)
	ours, theirs := t.blocked(t.ctx, getting(t.db.Queue("empty"), "")), t.blocked(t.ctx, getting(other, "a"))
	t.is(t.db.Close(), nil)
	t.is(ours(), rlite.ErrClosed)
	t.is(theirs(), nil)
	if err := q.Put(t.ctx, nil); !errors.Is(err, rlite.ErrClosed) || errors.Is(err, queue.ErrClosed) {
		t.Errorf("Put on a closed database: %v", err)
	}
}

func (t queueTest) iterator() {
	q, other := t.create(0, "a", "b", "c")
	t.is(q.Close(t.ctx), nil)
	for _, err := range q.Items(t.ctx) {
		t.is(err, nil)
		break
	}
	var got [][]byte
	for item, err := range q.Items(t.ctx) {
		t.is(err, nil)
		got = append(got, item)
	}
	t.same(got, "b", "c")

	t.is(q.Delete(t.ctx), nil)
	t.create(0, "old")
	var last error
	for _, last = range q.Items(t.ctx) {
		if last == nil {
			t.is(other.Delete(t.ctx), nil)
			t.create(0, "new")
		}
	}
	t.is(last, queue.ErrDeleted)
	t.drain(q, queue.ErrEmpty, "new")
}

func (t queueTest) reserve() {
	q, other := t.create(5, "a", "b", "c", "d", "e")
	first, second := dbtest.Must(q.Reserve(t.ctx, 3)), dbtest.Must(other.TryReserve(t.ctx, 1))
	t.same(first.Items, "a", "b", "c")
	t.same(second.Items, "d")
	put := t.blocked(t.ctx, putting(other, "f"))
	if first.ConfirmFirst(t.ctx, 4) == nil {
		t.Error("confirmed more than was reserved")
	}
	t.is(second.Release(t.ctx), nil)
	t.is(first.ConfirmFirst(t.ctx, 1), nil)
	t.is(first.Confirm(t.ctx), queue.ErrNotHeld)
	t.is(put(), nil)

	third := dbtest.Must(other.Reserve(t.ctx, 1))
	fourth := dbtest.Must(other.Reserve(t.ctx, 3))
	t.same(fourth.Items, "c", "d", "e")
	t.is(fourth.ConfirmFirst(t.ctx, 2), nil)
	t.is(third.Release(t.ctx), nil)
	t.drain(q, queue.ErrEmpty, "b", "e", "f")
}

func (t queueTest) reserveAndClose() {
	q, other := t.create(0, "a", "b")
	first, second := dbtest.Must(q.Reserve(t.ctx, 1)), dbtest.Must(q.Reserve(t.ctx, 1))
	t.is(q.Close(t.ctx), nil)
	t.is(errorOf(other.TryGet(t.ctx)), queue.ErrEmpty)
	get := t.blocked(t.ctx, getting(other, "b"))
	t.is(second.Release(t.ctx), nil)
	t.is(get(), nil)
	get = t.blocked(t.ctx, getting(other, ""))
	t.is(first.Confirm(t.ctx), nil)
	t.is(get(), queue.ErrClosed)
}

func (t queueTest) manyOnEitherSide() {
	const each, bound = 300, 3
	q, other := t.create(bound)
	handles := []*queue.Queue{q, q, other, other}
	got := make([][]int, len(handles))
	var producers, consumers sync.WaitGroup
	for i, q := range handles {
		producers.Go(func() {
			for n := range each {
				dbtest.OK(q.Put(t.ctx, fmt.Append(nil, i*each+n)))
				if length := dbtest.Must(q.Len(t.ctx)); length > bound {
					t.Errorf("the queue has %d items", length)
				}
			}
		})
		consumers.Go(func() {
			latest := map[int]int{}
			for item, err := range q.Items(t.ctx) {
				var n int
				dbtest.OK(errors.Join(err, errorOf(fmt.Sscan(string(item), &n))))
				if n < latest[n/each] {
					t.Errorf("got %d after %d", n, latest[n/each])
				}
				latest[n/each], got[i] = n, append(got[i], n)
			}
		})
	}
	producers.Wait()
	t.is(q.Close(t.ctx), nil)
	consumers.Wait()
	all := slices.Sorted(slices.Values(slices.Concat(got...)))
	if total := len(all); total != len(handles)*each || len(slices.Compact(all)) != total {
		t.Errorf("got %d items, want each of %d once", total, len(handles)*each)
	}
}

func (t queueTest) peek() {
	q, other := t.create(0)
	t.is(errorOf(q.Peek(t.ctx)), queue.ErrEmpty)
	t.is(errorOf(t.db.Queue("missing").Peek(t.ctx)), queue.ErrNotFound)
	large := strings.Repeat("x", 5<<20)
	t.is(errorOf(q.PutBatch(t.ctx, asItems("a", "b", ""))), nil)
	t.is(errorOf(q.PutBatch(t.ctx, asItems(large, "e"))), nil)
	t.is(q.Put(t.ctx, []byte("f")), nil)
	first := dbtest.Must(q.Reserve(t.ctx, 1))
	dbtest.Must(q.Reserve(t.ctx, 1))
	t.same(dbtest.Must(other.PeekBatch(t.ctx, 2)), "", large)
	t.is(first.Release(t.ctx), nil)
	before := dbtest.Must(q.Info(t.ctx))
	t.same(dbtest.Must(other.PeekBatch(t.ctx, queue.MaxPeek)), "a", "", large, "e", "f")
	if after := dbtest.Must(q.Info(t.ctx)); after != before {
		t.Errorf("peeking changed %+v to %+v", before, after)
	}
	t.drain(q, queue.ErrEmpty, "a", "", large, "e", "f")
}

func (t queueTest) waitClosed() {
	t.is(t.db.Queue("q").WaitClosed(t.ctx), queue.ErrNotFound)
	q, other := t.create(0)
	deleted := t.blocked(t.ctx, other.WaitClosed)
	t.is(q.Delete(t.ctx), nil)
	t.is(deleted(), queue.ErrDeleted)

	q, other = t.create(0, "item")
	closed := t.blocked(t.ctx, other.WaitClosed)
	t.is(q.Close(t.ctx), nil)
	t.is(closed(), nil)
	t.is(q.WaitClosed(t.ctx), nil)
	t.drain(q, queue.ErrClosed, "item")
	t.is(errorOf(q.Peek(t.ctx)), queue.ErrClosed)
}
