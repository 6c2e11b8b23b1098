package priority_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"go.uber.org/goleak"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/priority"
)

func TestMain(m *testing.M) {
	testproc.Dispatch()
	goleak.VerifyTestMain(m)
}

var background = context.Background()

func TestConformance(t *testing.T) { conformance.Priority(t, conformance.OnFile) }

// holder reserves an item of each queue that it is given, and stays alive.
var holder = testproc.NewRole("holder", func(args []string) error {
	db := dbtest.Must(rlite.Open(args[0]))
	for _, name := range args[1:] {
		dbtest.Must(db.PriorityQueue(name).Reserve(background))
	}
	fmt.Println("holding")
	testproc.Hear()
	return nil
})

func TestReservedItemReturnsOnlyAtADeath(t *testing.T) {
	db := dbtest.New(t)
	for _, name := range []string{"a", "b", "c"} {
		dbtest.Must(db.PriorityQueue(name).Update(background, 1<<32-1, 5))
	}
	child, q := holder.Start(t, db.Path(), "a", "b", "c"), db.PriorityQueue("a")
	child.Expect("holding")
	dbtest.Stop(child, db)
	dbtest.Must(q.Update(background, 1<<32-1, 2))
	if _, err := q.TryNext(background); !errors.Is(err, priority.ErrEmpty) || dbtest.Must(db.GC(background)) != 0 {
		t.Fatalf("with the holder stopped: %v", err)
	}
	child.Kill()
	if item := dbtest.Must(q.Next(dbtest.Context(t))); item.Priority != 7 {
		t.Errorf("got %+v", item)
	}
	if first, second := dbtest.Must(db.GC(background)), dbtest.Must(db.GC(background)); first != 2 || second != 0 {
		t.Errorf("GC found %d and then %d, want one for each other queue and then none", first, second)
	}
	if info := dbtest.Must(db.PriorityQueue("c").Info(background)); info.Len != 1 || info.Reserved != 0 {
		t.Errorf("got %+v", info)
	}
}

// The queue grows and drains under three handles, one of which is seldom used and
// so finds the logs rewritten, and one of which is now and then opened anew.
func TestAgreesWithASortedList(t *testing.T) {
	type place struct{ priority, since int }
	db := dbtest.New(t, rlite.WithJournalSize(256<<10))
	handles := []*rlite.DB{db, dbtest.Open(t, db.Path()), dbtest.Open(t, db.Path())}
	random, model := rand.New(rand.NewPCG(1, 2)), map[uint32]place{}
	for round, now := 0, 0; round < 4; round++ {
		pick := func() *priority.Queue { return handles[min(random.IntN(200)/99, 2)].PriorityQueue("q") }
		for range 12_000 {
			id, amount := uint32(random.IntN(5000)>>random.IntN(12)), random.IntN(4)
			p, known := model[id]
			if now++; random.IntN(10) == 0 {
				if err := pick().Remove(background, id); known != (err == nil) {
					t.Fatalf("Remove(%d) = %v", id, err)
				}
				delete(model, id)
				continue
			}
			if amount > 0 || !known {
				model[id] = place{p.priority + amount, now}
			}
			if got := dbtest.Must(pick().Update(background, id, uint32(amount))); int(got) != model[id].priority {
				t.Fatalf("Update(%d) = %d, want %d", id, got, model[id].priority)
			}
		}
		dbtest.OK(errors.Join(db.Check(background, nil), handles[1].Close()))
		handles[1] = dbtest.Open(t, db.Path())
		order := slices.SortedFunc(maps.Keys(model), func(a, b uint32) int {
			return cmp.Or(model[b].priority-model[a].priority, model[a].since-model[b].since)
		})
		for _, id := range order[:len(order)/(2-round%2)] {
			if got := dbtest.Must(pick().TryNext(background)); got.ID != id || int(got.Priority) != model[id].priority {
				t.Fatalf("Next = %+v, want %d at %d", got, id, model[id].priority)
			}
			delete(model, id)
		}
		if n := dbtest.Must(pick().Len(background)); n != len(model) {
			t.Fatalf("Len = %d, want %d", n, len(model))
		}
	}
}

// BenchmarkFillAndDrain reports the time of a call with random ids and priorities.
func BenchmarkFillAndDrain(b *testing.B) {
	for _, size := range []int{100_000, 1_000_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			q, random := dbtest.New(b).PriorityQueue("q"), rand.New(rand.NewPCG(1, 2))
			timed := func(unit string, call func(id uint32)) {
				start := b.Elapsed()
				for i := range size {
					call(uint32(i) * 0x2c9277b5)
				}
				b.ReportMetric(float64(b.Elapsed()-start)/float64(size), unit)
			}
			update := func(id uint32) { dbtest.Must(q.Update(background, id, random.Uint32()>>2)) }
			for b.Loop() {
				timed("ns/add", update)
				timed("ns/raise", update)
				timed("ns/next", func(uint32) { dbtest.Must(q.TryNext(background)) })
			}
		})
	}
}
