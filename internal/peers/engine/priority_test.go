package engine

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/rlitego/rlite-go/internal/testkit/conformance"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/priority"
)

func TestPriorityConformance(t *testing.T) {
	t.Parallel()
	conformance.Priority(t, onRedis)
}

func TestPriorityAgreesWithAFile(t *testing.T) {
	t.Parallel()
	ctx := dbtest.Context(t)
	play := func(db *rlite.DB) (log []string) {
		q, random := db.PriorityQueue("q"), rand.New(rand.NewPCG(1, 2))
		var held []*priority.Reservation
		for range 1500 {
			var result string
			switch id, op := random.Uint32N(12), random.IntN(12); {
			case op < 6:
				result = fmt.Sprint(q.Update(ctx, id, random.Uint32N(3)))
			case op == 6:
				result = fmt.Sprint(q.TryNext(ctx))
			case op == 7:
				result = fmt.Sprint(q.Remove(ctx, id))
			case op < 10:
				if r, err := q.TryReserve(ctx); err == nil {
					held, result = append(held, r), fmt.Sprint(r.Item)
				}
			case len(held) > 0 && op == 10:
				held, result = held[1:], fmt.Sprint(held[0].Confirm(ctx))
			case len(held) > 0:
				held, result = held[1:], fmt.Sprint(held[0].Release(ctx))
			}
			log = append(log, fmt.Sprint(result, " ", dbtest.Must(q.Stats(ctx))))
		}
		return log
	}
	want := play(dbtest.New(t))
	for i, got := range play(onRedis(t)()) {
		if got != want[i] {
			t.Fatalf("step %d gives %s, and on a file %s", i, got, want[i])
		}
	}
}

func TestPriorityThroughCuts(t *testing.T) {
	t.Parallel()
	throughCuts(t, func(t *testing.T, s *fixture, step func(string, func() error)) {
		q, ctx := s.open().PriorityQueue("q"), dbtest.Context(t)
		for id := range uint32(4) {
			step("update", func() error { return failure(q.Update(ctx, id, 4_000_000_000)) })
		}
		var item priority.Item
		var r *priority.Reservation
		step("next", func() (err error) { item, err = q.Next(ctx); return err })
		step("reserve", func() (err error) { r, err = q.Reserve(ctx); return err })
		step("settle", func() error { return r.Confirm(ctx) })
		step("remove", func() error { return q.Remove(ctx, 2) })
		if got := fmt.Sprint(item, r.Item, dbtest.Must(q.Info(ctx))); got != "{0 4000000000} {1 4000000000} {q 1 0 4}" {
			t.Errorf("got %s", got)
		}
		step("delete", func() error { return q.Delete(ctx) })
		if left := dbtest.Must(s.admin.Keys(ctx, "rlite:priority:*").Result()); len(left) > 0 {
			t.Errorf("keys are left: %q", left)
		}
	})
}

func TestPriorityTrafficThroughRestartsAndCuts(t *testing.T) {
	t.Parallel()
	const total = 300
	s, ctx := newFixture(t, persistent...), dbtest.Context(t)
	producer, consumer := s.open().PriorityQueue("q"), s.open().PriorityQueue("q")
	taken := inBackground(func() (sum uint32, err error) {
		for sum < total && err == nil {
			var item priority.Item
			item, err = consumer.Next(ctx)
			sum += item.Priority
		}
		return sum, err
	})
	for n := range uint32(total) {
		updated := started(func() error { return failure(producer.Update(ctx, n%7, 1)) })
		if n%100 == 50 {
			s.restart()
		} else if n%10 == 0 {
			s.cut()
		}
		wraps(t, updated(), nil)
	}
	sum, err := taken()
	info, infoErr := consumer.Info(ctx)
	if err = errors.Join(err, infoErr); err != nil || sum != total || info != (priority.Info{Name: "q", Updates: total}) {
		t.Errorf("took a total priority of %d, and left %+v: %v", sum, info, err)
	}
}
