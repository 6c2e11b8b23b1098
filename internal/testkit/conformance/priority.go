package conformance

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/priority"
)

// Priority tests priority queues.
func Priority(t *testing.T, newDB Opener) {
	runWithFixtures(t, newDB, map[string]func(priorityTest){
		"Order":            priorityTest.order,
		"Overflow":         priorityTest.overflow,
		"PeekScoreRemove":  priorityTest.peekScoreRemove,
		"Names":            priorityTest.names,
		"Stats":            priorityTest.stats,
		"Waiting":          priorityTest.waiting,
		"Reserve":          priorityTest.reserve,
		"UpdateReserved":   priorityTest.updateReserved,
		"RemoveReserved":   priorityTest.removeReserved,
		"ClosedDatabase":   priorityTest.closedDatabase,
		"ManyOnEitherSide": priorityTest.manyOnEitherSide,
	})
}

type priorityTest struct{ fixture }

// update makes updates, given as "ID+AMOUNT", to the queue "q", and returns it
// through each handle.
func (t priorityTest) update(updates string) (q, other *priority.Queue) {
	t.Helper()
	q = t.db.PriorityQueue("q")
	for update := range strings.FieldsSeq(updates) {
		var id, amount uint32
		dbtest.Must(fmt.Sscanf(update, "%d+%d", &id, &amount))
		t.is(errorOf(q.Update(t.ctx, id, amount)), nil)
	}
	return q, t.other.PriorityQueue("q")
}

// drain fails unless the queue has just these items, given as "ID:PRIORITY".
func (t priorityTest) drain(q *priority.Queue, want string) {
	t.Helper()
	var got []string
	item, err := q.TryNext(t.ctx)
	for ; err == nil; item, err = q.TryNext(t.ctx) {
		got = append(got, fmt.Sprintf("%d:%d", item.ID, item.Priority))
	}
	if t.is(err, priority.ErrEmpty); !slices.Equal(got, strings.Fields(want)) {
		t.Fatalf("got %s, want [%s]", got, want)
	}
}

func nextIs(q *priority.Queue, id uint32) func(context.Context) error {
	return func(ctx context.Context) error {
		item, err := q.Next(ctx)
		if err == nil && item.ID != id {
			return fmt.Errorf("got %+v, want item %d", item, id)
		}
		return err
	}
}

func (t priorityTest) order() {
	for updates, want := range map[string]string{
		"1+5 2+9 3+7":                        "2:9 3:7 1:5",
		"9+5 1+5 5+5":                        "9:5 1:5 5:5",
		"1+2 2+5 1+3":                        "2:5 1:5",
		"1+5 2+5 1+0":                        "1:5 2:5",
		"0+0 4294967295+4294967295 7+0 7+1 ": "4294967295:4294967295 7:1 0:0",
	} {
		_, other := t.update(updates)
		t.drain(other, want)
	}
}

func (t priorityTest) overflow() {
	q, other := t.update("1+4294967290 2+4294967290")
	t.is(errorOf(q.Update(t.ctx, 1, 6)), priority.ErrOverflow)
	t.is(errorOf(q.Update(t.ctx, 1, math.MaxUint32)), priority.ErrOverflow)
	if info := dbtest.Must(q.Info(t.ctx)); info.Updates != 2 {
		t.Errorf("got %+v", info)
	}
	r := dbtest.Must(q.Reserve(t.ctx))
	t.is(errorOf(q.Update(t.ctx, 1, 6)), priority.ErrOverflow)
	t.is(r.Release(t.ctx), nil)
	t.drain(other, "1:4294967290 2:4294967290")
	t.update("1+4294967290")
	if got := dbtest.Must(q.Update(t.ctx, 1, 5)); got != math.MaxUint32 {
		t.Errorf("Update = %d", got)
	}
}

func (t priorityTest) peekScoreRemove() {
	t.is(errorOf(t.db.PriorityQueue("q").Peek(t.ctx)), priority.ErrEmpty)
	t.is(errorOf(t.db.PriorityQueue("q").Score(t.ctx, 0)), priority.ErrNotFound)
	q, other := t.update("1+5 2+9 3+0")
	if item := dbtest.Must(other.Peek(t.ctx)); item != (priority.Item{ID: 2, Priority: 9}) {
		t.Errorf("Peek = %+v", item)
	}
	if a, b := dbtest.Must(other.Score(t.ctx, 1)), dbtest.Must(other.Score(t.ctx, 3)); a != 5 || b != 0 {
		t.Errorf("the scores are %d and %d", a, b)
	}
	t.is(other.Remove(t.ctx, 2), nil)
	t.is(q.Remove(t.ctx, 2), priority.ErrNotFound)
	t.is(errorOf(q.Score(t.ctx, 2)), priority.ErrNotFound)
	t.update("2+1")
	t.drain(other, "1:5 2:1 3:0")
}

func (t priorityTest) names() {
	names := []string{"", "\x00", "a", "a\x00", "ab", "b", strings.Repeat("n", rlite.DefaultMaxNameSize), "\xff\r\n"}
	var want []priority.Info
	for i, name := range names {
		dbtest.Must(t.db.PriorityQueue(name).Update(t.ctx, 1, uint32(i)))
		dbtest.Must(t.db.PriorityQueue(name).Update(t.ctx, 2, 99))
		dbtest.Must(t.db.PriorityQueue(name).Reserve(t.ctx))
		want = append(want, priority.Info{Name: name, Len: 2, Reserved: 1, Updates: 2})
	}
	if got := dbtest.Must(t.other.Info(t.ctx)).PriorityQueues; !slices.Equal(got, want) {
		t.Errorf("got %.20v, want %.20v", got, want)
	}
	for i, name := range names {
		t.drain(t.other.PriorityQueue(name), fmt.Sprint("1:", i))
		t.is(t.other.PriorityQueue(name).Delete(t.ctx), nil)
	}
	if got := dbtest.Must(t.db.PriorityQueues(t.ctx)); len(got) != 0 {
		t.Errorf("Delete left %.20v", got)
	}
	t.is(errorOf(t.db.PriorityQueue(strings.Repeat("n", rlite.DefaultMaxNameSize+1)).Update(t.ctx, 1, 1)), rlite.ErrNameTooLong)
}

func (t priorityTest) stats() {
	q, other := t.update("1+5 2+5 3+2 3+3 4+1 5+0 6+9")
	dbtest.Must(q.Reserve(t.ctx))
	want := priority.Stats{Info: priority.Info{Name: "q", Len: 6, Reserved: 1, Updates: 7}, Items: 5, Pools: 3}
	if got := dbtest.Must(other.Stats(t.ctx)); got != want || dbtest.Must(other.Len(t.ctx)) != 6 {
		t.Errorf("got %+v, want %+v", got, want)
	}
	t.is(other.Delete(t.ctx), nil)
	if got := dbtest.Must(q.Stats(t.ctx)); got != (priority.Stats{Info: priority.Info{Name: "q"}}) {
		t.Errorf("after Delete: %+v", got)
	}
	t.update("1+1")
	t.drain(other, "1:1")
}

func (t priorityTest) waiting() {
	q, other := t.update("")
	ctx, cancel := context.WithCancel(t.ctx)
	cancelled, next := t.blocked(ctx, nextIs(q, 0)), t.blocked(t.ctx, nextIs(other, 7))
	cancel()
	t.is(cancelled(), context.Canceled)
	t.is(q.Delete(t.ctx), nil)
	t.update("7+1")
	t.is(next(), nil)
	t.update("8+1")
	t.is(errorOf(q.Next(ctx)), context.Canceled)
	t.is(dbtest.Must(q.Reserve(t.ctx)).Release(ctx), nil)
	t.drain(q, "8:1")
}

func (t priorityTest) reserve() {
	q, other := t.update("1+5 2+5 3+5")
	first, second := dbtest.Must(q.Reserve(t.ctx)), dbtest.Must(other.TryReserve(t.ctx))
	if first.Item != (priority.Item{ID: 1, Priority: 5}) || second.ID != 2 || dbtest.Must(other.Peek(t.ctx)).ID != 3 {
		t.Fatalf("reserved %+v and %+v", first.Item, second.Item)
	}
	t.is(second.Confirm(t.ctx), nil)
	t.is(second.Release(t.ctx), priority.ErrNotHeld)
	t.is(first.Release(t.ctx), nil)
	again := dbtest.Must(q.Reserve(t.ctx))
	t.is(first.Confirm(t.ctx), priority.ErrNotHeld)
	t.drain(other, "3:5")
	t.is(errorOf(other.TryReserve(t.ctx)), priority.ErrEmpty)
	next := t.blocked(t.ctx, nextIs(other, 1))
	t.is(again.Release(t.ctx), nil)
	t.is(next(), nil)
}

func (t priorityTest) updateReserved() {
	for _, c := range []struct{ updates, released, confirmed string }{
		{"", "1:5 2:5", "2:5"},
		{"1+0", "1:5 2:5", "2:5 1:0"},
		{"3+8 1+1 4+3 1+2 5+8", "3:8 1:8 5:8 2:5 4:3", "3:8 5:8 2:5 4:3 1:3"},
	} {
		for want, settle := range map[string]func(*priority.Reservation, context.Context) error{
			c.released: (*priority.Reservation).Release, c.confirmed: (*priority.Reservation).Confirm,
		} {
			q, other := t.update("1+5 2+5")
			r := dbtest.Must(other.Reserve(t.ctx))
			t.update(c.updates)
			t.is(settle(r, t.ctx), nil)
			t.drain(q, want)
		}
	}
	q, other := t.update("1+5")
	dbtest.Must(other.Reserve(t.ctx))
	if sum, score := dbtest.Must(q.Update(t.ctx, 1, 2)), dbtest.Must(q.Score(t.ctx, 1)); sum != 7 || score != 7 {
		t.Errorf("Update = %d and Score = %d, want 7", sum, score)
	}
	t.drain(q, "")
}

func (t priorityTest) removeReserved() {
	q, other := t.update("1+5 2+4")
	removed, deleted := dbtest.Must(q.Reserve(t.ctx)), dbtest.Must(q.Reserve(t.ctx))
	t.is(other.Remove(t.ctx, 1), nil)
	t.is(removed.Release(t.ctx), priority.ErrNotHeld)
	t.is(other.Delete(t.ctx), nil)
	t.is(deleted.Release(t.ctx), priority.ErrNotHeld)
	t.drain(q, "")
}

func (t priorityTest) closedDatabase() {
	q, other := t.update("1+5")
	r := dbtest.Must(q.Reserve(t.ctx))
	ours, theirs := t.blocked(t.ctx, nextIs(t.db.PriorityQueue("empty"), 0)), t.blocked(t.ctx, nextIs(other, 1))
	t.is(t.db.Close(), nil)
	t.is(ours(), rlite.ErrClosed)
	t.is(theirs(), nil)
	t.is(r.Confirm(t.ctx), rlite.ErrClosed)
}

// Every unit of priority that goes in comes out once, however updates and takers
// interleave.
func (t priorityTest) manyOnEitherSide() {
	const each = 500
	q, other := t.update("")
	ctx, cancel := context.WithCancel(t.ctx)
	var all sync.WaitGroup
	taken := make(chan uint32, 4*each)
	for _, q := range []*priority.Queue{q, q, other, other} {
		all.Go(func() {
			for n := range each {
				dbtest.Must(q.Update(t.ctx, uint32(n%20), 1))
			}
		})
		all.Go(func() {
			for item, err := q.Next(ctx); err == nil; item, err = q.Next(ctx) {
				taken <- item.Priority
			}
		})
	}
	total := uint32(0)
	for total < 4*each && t.ctx.Err() == nil {
		select {
		case n := <-taken:
			total += n
		case <-t.ctx.Done():
		}
	}
	cancel()
	if all.Wait(); total != 4*each || len(taken) > 0 {
		t.Errorf("took a total priority of %d, and %d more items; want %d", total, len(taken), 4*each)
	}
	t.drain(q, "")
}
