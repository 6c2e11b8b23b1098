package faults

import (
	"context"
	"errors"
	"fmt"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// In this workload members share what the publishers of the pub/sub workload send.
// Their notes are
//
//	holds ID LIFE NUMBER    after a delivery
//	settling ID             before its Ack, Nak or the member's Close
//	processed LIFE NUMBER   before its Ack
//	acked LIFE NUMBER       after it
var _ = register(workload{
	name: "durable",
	setup: func(ctx context.Context, db *rlite.DB) error {
		return db.Durable("jobs").Create(ctx, pubsub.WithChannels("news"), pubsub.WithMaxAttempts(0))
	},
	roles:          []func(context.Context, *actor) error{publishes, worksOnJobs, worksOnJobs, worksOnJobs},
	afterKills:     func(ctx context.Context, db *rlite.DB, h history) error { return checkJobs(ctx, db, h, true) },
	afterPowerLoss: checkJobs,
})

func worksOnJobs(ctx context.Context, a *actor) error {
	m, err := a.db.Durable("jobs").Join(ctx, pubsub.WithMaxUnacked(8))
	if err != nil {
		return err
	}
	for a.more() {
		batch, err := m.ReceiveBatch(ctx, 1+a.rand.IntN(8))
		if err != nil {
			return err
		}
		ids := make([]messageID, len(batch))
		for i, d := range batch {
			if ids[i], err = parsePayload(d.Payload); err != nil {
				return err
			}
			a.note("holds", int(d.ID), ids[i].life, ids[i].number)
		}
		leaving := a.rand.IntN(100) == 0
		for i, d := range batch {
			switch a.note("settling", int(d.ID)); {
			case leaving:
			case a.rand.IntN(10) == 0:
				err = d.Nak(context.WithoutCancel(ctx))
			default:
				a.note("processed", ids[i].life, ids[i].number)
				if err = d.Ack(context.WithoutCancel(ctx)); err == nil {
					a.note("acked", ids[i].life, ids[i].number)
				}
			}
			if err != nil {
				return err
			}
		}
		if leaving {
			break
		}
	}
	return m.Close()
}

// checkHolders verifies that ids are stable and unique, and that a message went to
// a second member only if the first had let go of it or was never heard of again.
func checkHolders(h history) (lastID int, err error) {
	holder, messages, ids := map[int]int{}, map[int]messageID{}, map[messageID]int{}
	dead := map[int]bool{}
	for _, n := range h {
		if dead[n.life] {
			return 0, fmt.Errorf("process %d was alive when another got a message that it held", n.life)
		}
		switch n.what {
		case "holds":
			id, m := n.n[0], messageID{n.n[1], n.n[2]}
			if known, ok := messages[id]; ok && known != m || ids[m] != 0 && ids[m] != id {
				return 0, fmt.Errorf("the id %d is not that of %v alone", id, m)
			}
			if life, held := holder[id]; held {
				dead[life] = true
			}
			holder[id], messages[id], ids[m], lastID = n.life, m, id, max(lastID, id)
		case "settling":
			delete(holder, n.n[0])
		}
	}
	return lastID, nil
}

// remainingJobs drains the subscription, and then returns the id of a new message.
func remainingJobs(ctx context.Context, db *rlite.DB) (left map[messageID]bool, nextID int, err error) {
	m, err := db.Durable("jobs").Join(ctx)
	if err != nil {
		return nil, 0, err
	}
	if _, err := db.Publish(ctx, "news", nil); err != nil {
		return nil, 0, err
	}
	for left = map[messageID]bool{}; ; {
		d, err := m.Poll()
		if err == nil {
			err = d.Ack(ctx)
		}
		if err != nil || len(d.Payload) == 0 {
			return left, int(d.ID), err
		}
		id, err := parsePayload(d.Payload)
		if err != nil || left[id] {
			return nil, 0, errors.Join(err, fmt.Errorf("message %v is damaged or there twice", id))
		}
		left[id] = true
	}
}

func checkJobs(ctx context.Context, db *rlite.DB, h history, complete bool) error {
	lastID, err := checkHolders(h)
	if err != nil {
		return err
	}
	left, nextID, err := remainingJobs(ctx, db)
	if err != nil {
		return err
	}
	if nextID <= lastID {
		return fmt.Errorf("the id %d comes after %d", nextID, lastID)
	}
	processed, due, pending := map[messageID]bool{}, map[int]int{}, map[int]int{}
	for _, n := range h {
		switch n.what {
		case "publishing":
			pending[n.life] = n.n[0] + n.n[1]
		case "published":
			if complete {
				due[n.life] = pending[n.life]
			}
		case "processed":
			processed[messageID{n.n[0], n.n[1]}] = true
		case "acked":
			if m := (messageID{n.n[0], n.n[1]}); complete && left[m] {
				return fmt.Errorf("message %v came back after its Ack", m)
			}
		}
	}
	for m := range left { // a prefix of the commits has all of a publisher's earlier ones
		due[m.life] = max(due[m.life], m.number)
	}
	for life, count := range due {
		for number := range count {
			if m := (messageID{life, number}); !left[m] && !processed[m] {
				return fmt.Errorf("message %v was lost", m)
			}
		}
	}
	return nil
}
