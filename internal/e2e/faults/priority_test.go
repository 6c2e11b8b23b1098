package faults

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/priority"
)

// One updater at a time makes updates that follow from each queue's own count of
// them. Items of the queue "kept" are only reserved and released, so that count
// fixes its whole order. Those of "taken" are consumed. The notes are
//
//	updated QUEUE TOTAL     after an update: how many there have been
//	taking ID PRIORITY      before a confirmation, or with no numbers before a Next
//	took ID PRIORITY        after either
var _ = register(workload{
	name:  "priority",
	roles: []func(context.Context, *actor) error{updatesPriorities, takesNext, confirmsItems, releasesItems},
	afterKills: func(ctx context.Context, db *rlite.DB, h history) error {
		return checkPriorities(ctx, db, h, true, true)
	},
	afterPowerLoss: func(ctx context.Context, db *rlite.DB, h history, synced bool) error {
		return checkPriorities(ctx, db, h, synced, false)
	},
})

var priorityQueues = [2]string{"kept", "taken"}

// nthUpdate favours a few ids, whose logs are then rewritten often.
func nthUpdate(n uint64) (id, amount uint32) {
	random := rand.New(rand.NewPCG(n, 0))
	return random.Uint32N(600) >> random.IntN(10), 1 + random.Uint32N(2)
}

func updatesPriorities(ctx context.Context, a *actor) error {
	var totals [2]uint64
	for i, name := range priorityQueues {
		info, err := a.db.PriorityQueue(name).Info(ctx)
		if totals[i] = info.Updates; err != nil {
			return err
		}
	}
	for a.rand.IntN(1000) > 0 {
		i := a.rand.IntN(2)
		id, amount := nthUpdate(totals[i])
		if _, err := a.db.PriorityQueue(priorityQueues[i]).Update(ctx, id, amount); err != nil {
			return err
		}
		totals[i]++
		a.note("updated", i, int(totals[i]))
	}
	return nil
}

func takesNext(ctx context.Context, a *actor) error {
	for a.rand.IntN(500) > 0 {
		a.note("taking")
		item, err := a.db.PriorityQueue("taken").Next(ctx)
		if a.note("took", int(item.ID), int(item.Priority)); err != nil {
			return err
		}
	}
	return nil
}

func confirmsItems(ctx context.Context, a *actor) error {
	for {
		r, err := a.db.PriorityQueue("taken").Reserve(ctx)
		if err != nil || a.rand.IntN(300) == 0 { // leaves with its item
			return err
		}
		a.note("taking", int(r.ID), int(r.Priority))
		if err := r.Confirm(ctx); err != nil {
			return err
		}
		a.note("took", int(r.ID), int(r.Priority))
	}
}

func releasesItems(ctx context.Context, a *actor) error {
	for {
		r, err := a.db.PriorityQueue("kept").Reserve(ctx)
		if err != nil || a.rand.IntN(300) == 0 { // leaves with its item
			return err
		}
		if err := r.Release(ctx); err != nil {
			return err
		}
	}
}

// afterUpdates returns the order of a queue that has had n updates and nothing else.
func afterUpdates(n uint64) (order []priority.Item) {
	sums, since := map[uint32]uint32{}, map[uint32]int{}
	for i := range n {
		id, amount := nthUpdate(i)
		sums[id], since[id] = sums[id]+amount, int(i)
	}
	for id, sum := range sums {
		order = append(order, priority.Item{ID: id, Priority: sum})
	}
	slices.SortFunc(order, func(a, b priority.Item) int {
		return cmp.Or(cmp.Compare(b.Priority, a.Priority), since[a.ID]-since[b.ID])
	})
	return order
}

// checkPriorities drains both queues. durable and noted are as for checkQueue.
func checkPriorities(ctx context.Context, db *rlite.DB, h history, durable, noted bool) error {
	var totals [2]uint64
	var left [2][]priority.Item
	for i, name := range priorityQueues {
		info, err := db.PriorityQueue(name).Info(ctx)
		for totals[i] = info.Updates; err == nil; {
			var item priority.Item
			if item, err = db.PriorityQueue(name).TryNext(ctx); err == nil {
				left[i] = append(left[i], item)
			}
		}
		if !errors.Is(err, priority.ErrEmpty) {
			return err
		}
		if info.Len != len(left[i]) || info.Reserved != 0 || noted && info.Updates == 0 {
			return fmt.Errorf("a queue had %d items, and said %+v", len(left[i]), info)
		}
	}
	if want := afterUpdates(totals[0]); !slices.Equal(left[0], want) {
		return fmt.Errorf("after %d updates the order is %v, want %v", totals[0], left[0], want)
	}
	if !durable {
		h = nil
	}
	for _, n := range h.all("updated") {
		if uint64(n.n[1]) > totals[n.n[0]] {
			return fmt.Errorf("%d updates were acknowledged, and the queue has had %d", n.n[1], totals[n.n[0]])
		}
	}
	return checkBalance(afterUpdates(totals[1]), left[1], h, noted)
}

// checkBalance verifies that each item's priority came out once.
func checkBalance(added, left []priority.Item, h history, noted bool) error {
	owed := map[int]int{}
	for _, item := range added {
		owed[int(item.ID)] += int(item.Priority)
	}
	for _, item := range left {
		owed[int(item.ID)] -= int(item.Priority)
	}
	for _, n := range h.all("took") {
		owed[n.n[0]] -= n.n[1]
	}
	excused, killedNexts := map[int]int{}, 0
	for _, item := range h.unfinished() {
		if len(item) == 0 {
			killedNexts++
		} else {
			excused[item[0]] += item[1]
		}
	}
	for id, amount := range owed {
		if amount > excused[id] {
			killedNexts--
		}
		if amount < 0 || noted && killedNexts < 0 {
			return fmt.Errorf("item %d was given %d more than came out", id, amount)
		}
	}
	return nil
}
