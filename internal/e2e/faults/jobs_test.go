package faults

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/queue"
)

const jobKeys = 5

// In this workload a publisher sends numbered jobs, each with the key number % jobKeys. Workers
// serve them, and move each to a queue in the commit that acknowledges it. Their notes are
//
//	starts KEY    when a handler begins
//	ends KEY      before it settles its job
var _ = register(workload{
	name: "keys",
	setup: func(ctx context.Context, db *rlite.DB) error {
		return errors.Join(db.Queue("done").Create(ctx, 0), db.Durable("keyed").Create(ctx,
			pubsub.WithChannels("keyed"), pubsub.WithMaxAttempts(0), pubsub.WithMaxBytes(8<<10), pubsub.WithDurableOverflow(pubsub.Block)))
	},
	roles:          []func(context.Context, *actor) error{sendsKeyed, servesKeyed, servesKeyed},
	afterKills:     func(ctx context.Context, db *rlite.DB, h history) error { return checkKeys(ctx, db, h, true) },
	afterPowerLoss: checkKeys,
})

func sendsKeyed(ctx context.Context, a *actor) error {
	for number := 0; a.more(); number++ {
		p := pubsub.Publication{Channel: "keyed", Key: strconv.Itoa(number % jobKeys), Payload: fmt.Appendf(nil, "%d %d", a.Life, number)}
		if _, err := a.db.Send(ctx, p); err != nil {
			return err
		}
		a.note("sent", number+1)
	}
	return nil
}

func finishKeyed(ctx context.Context, db *rlite.DB, job pubsub.Delivery) error {
	var b rlite.Batch
	b.Put(db.Queue("done"), job.Payload)
	b.Ack(job)
	return db.Commit(ctx, &b)
}

func servesKeyed(ctx context.Context, a *actor) error {
	return a.db.Durable("keyed").Serve(ctx, func(ctx context.Context, job pubsub.Delivery) error {
		key := int(job.Key[0] - '0')
		a.note("starts", key)
		a.note("ends", key)
		if job.ID%7 == 0 && job.Attempt == 1 {
			return errors.New("again")
		}
		return finishKeyed(ctx, a.db, job)
	}, pubsub.WithConcurrency(3), pubsub.WithBackoff(time.Millisecond, time.Millisecond))
}

// checkKeyTurns verifies that a handler started only if the last one of its key had ended, or its
// process was never heard of again.
func checkKeyTurns(h history) error {
	running, dead := map[int]int{}, map[int]bool{}
	for _, n := range h {
		if dead[n.life] {
			return fmt.Errorf("process %d was alive when another handler started on one of its keys", n.life)
		}
		switch n.what {
		case "starts":
			if life, busy := running[n.n[0]]; busy {
				dead[life] = true
			}
			running[n.n[0]] = n.life
		case "ends":
			delete(running, n.n[0])
		}
	}
	return nil
}

// checkKeys finishes the jobs that are left. The queue must then have each job once, and those of
// one key in order.
func checkKeys(ctx context.Context, db *rlite.DB, h history, complete bool) error {
	if err := checkKeyTurns(h); err != nil {
		return err
	}
	sub := db.Durable("keyed")
	m, err := sub.Join(ctx)
	if err != nil {
		return err
	}
	info, err := sub.Info(ctx)
	for left := info.Backlog + info.Retrying; left > 0 && err == nil; left-- {
		var job pubsub.Delivery
		if job, err = m.Receive(ctx); err == nil {
			err = finishKeyed(ctx, db, job)
		}
	}
	type stream struct{ life, key int }
	next, done := map[stream]int{}, map[int]int{}
	for err == nil {
		var items [][]byte
		items, err = db.Queue("done").TryGetBatch(ctx, 1000)
		for _, item := range items {
			var life, number int
			if _, err := fmt.Sscan(string(item), &life, &number); err != nil {
				return err
			}
			s := stream{life, number % jobKeys}
			if want := next[s]*jobKeys + s.key; number != want {
				return fmt.Errorf("job %d of process %d was done when %d was due", number, life, want)
			}
			next[s]++
			done[life]++
		}
	}
	if !errors.Is(err, queue.ErrEmpty) {
		return err
	}
	for _, n := range h {
		if complete && n.what == "sent" && done[n.life] < n.n[0] {
			return fmt.Errorf("process %d sent %d jobs, and %d were done", n.life, n.n[0], done[n.life])
		}
	}
	return nil
}
