package faults

import (
	"context"
	"errors"
	"fmt"

	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// One producer at a time numbers the items by the queue's own counter, so the
// counters say what the queue must hold. The notes are
//
//	put TOTAL              after a batch: how many items there have been
//	taking NUMBER...       before a confirmation, or with no numbers before a Get
//	took NUMBER...         after either
var _ = register(workload{
	name:       "queue",
	setup:      func(ctx context.Context, db *rlite.DB) error { return db.Queue("q").Create(ctx, queueBound) },
	roles:      []func(context.Context, *actor) error{putsItems, getsItems, reservesItems, reservesItems},
	afterKills: func(ctx context.Context, db *rlite.DB, h history) error { return checkQueue(ctx, db, h, true, true) },
	afterPowerLoss: func(ctx context.Context, db *rlite.DB, h history, synced bool) error {
		return checkQueue(ctx, db, h, synced, false)
	},
})

const queueBound = 20

func queueItem(number int) []byte { return messageID{number: number}.payload() }

func itemNumbers(items ...[]byte) (numbers []int, err error) {
	for _, item := range items {
		m, err := parsePayload(item)
		if err != nil {
			return nil, err
		}
		numbers = append(numbers, m.number)
	}
	return numbers, nil
}

func putsItems(ctx context.Context, a *actor) error {
	q := a.db.Queue("q")
	info, err := q.Info(ctx)
	for next := int(info.ProducedMessages); err == nil && a.rand.IntN(500) > 0; {
		batch := make([][]byte, 1+a.rand.IntN(4))
		for i := range batch {
			batch[i] = queueItem(next + i)
		}
		var n int
		n, err = q.PutBatch(ctx, batch)
		next += n
		a.note("put", next)
	}
	return err
}

func getsItems(ctx context.Context, a *actor) error {
	for a.rand.IntN(500) > 0 {
		a.note("taking")
		item, err := a.db.Queue("q").Get(ctx)
		if err != nil {
			a.note("took")
			return err
		}
		numbers, err := itemNumbers(item)
		if err != nil {
			return err
		}
		a.note("took", numbers...)
	}
	return nil
}

func reservesItems(ctx context.Context, a *actor) error {
	for {
		r, err := a.db.Queue("q").Reserve(ctx, 1+a.rand.IntN(5))
		if err != nil || a.rand.IntN(300) == 0 { // leaves with its items
			return err
		}
		numbers, err := itemNumbers(r.Items[:a.rand.IntN(len(r.Items)+1)]...)
		if err != nil {
			return err
		}
		if len(numbers) > 0 {
			a.note("taking", numbers...)
		}
		if err := r.ConfirmFirst(ctx, len(numbers)); err != nil {
			return err
		}
		a.note("took", numbers...)
	}
}

// unfinished returns the numbers of each "taking" that has no "took" after it.
func (h history) unfinished() map[int][]int {
	open := map[int][]int{}
	for _, n := range h {
		switch n.what {
		case "taking":
			open[n.life] = n.n
		case "took":
			delete(open, n.life)
		}
	}
	return open
}

// checkQueue drains the queue. If durable, all that was acknowledged must stand.
// If noted, every call has its note, so that each item can be accounted for.
func checkQueue(ctx context.Context, db *rlite.DB, h history, durable, noted bool) error {
	seen, produced, err := drainQueue(ctx, db.Queue("q"))
	if err != nil || !durable {
		return err
	}
	for _, n := range h.all("put") {
		if n.n[0] > produced {
			return fmt.Errorf("%d items were acknowledged, and the queue has had %d", n.n[0], produced)
		}
	}
	for _, n := range h.all("took") {
		for _, number := range n.n {
			if seen[number] || number >= produced {
				return fmt.Errorf("item %d was consumed, and is there twice or was never put", number)
			}
			seen[number] = true
		}
	}
	killedGets := 0
	for _, numbers := range h.unfinished() {
		if len(numbers) == 0 {
			killedGets++
		}
		for _, number := range numbers {
			seen[number] = true
		}
	}
	if lost := produced - len(seen); noted && (lost > killedGets || produced == 0) {
		return fmt.Errorf("%d of %d items are lost, and %d calls of Get were killed", lost, produced, killedGets)
	}
	return nil
}

// drainQueue verifies the items against the counters, and returns their numbers.
func drainQueue(ctx context.Context, q *queue.Queue) (left map[int]bool, produced int, err error) {
	info, err := q.Info(ctx)
	if err != nil {
		return nil, 0, err
	}
	left, produced = map[int]bool{}, int(info.ProducedMessages)
	size, previous := 0, -1
	for {
		item, err := q.TryGet(ctx)
		if errors.Is(err, queue.ErrEmpty) {
			break
		}
		m, parseErr := parsePayload(item)
		if err != nil || parseErr != nil || m.number <= previous || m.number >= produced {
			return nil, 0, errors.Join(err, parseErr, fmt.Errorf("item %d follows %d, of %d", m.number, previous, produced))
		}
		left[m.number], size, previous = true, size+len(item), m.number
	}
	if len(left) > queueBound || len(left) != info.Len || info.Reserved != 0 ||
		info.ConsumedMessages+uint64(len(left)) != info.ProducedMessages || info.ConsumedBytes+uint64(size) != info.ProducedBytes {
		return nil, 0, fmt.Errorf("the queue had %d items of %d bytes, and said %+v", len(left), size, info)
	}
	return left, produced, nil
}
