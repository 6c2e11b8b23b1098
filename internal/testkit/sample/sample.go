// Package sample fills a database with data of every system, some of it far larger than a
// chunk, and verifies that a database holds that data. It also unpacks saved samples.
//
// This file is also compiled into released versions, so it uses only their public API.
package sample

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/priority"
	"github.com/rlitego/rlite-go/rlite/rpc"
)

var sizes = map[string]int{"parked": 600_000, "held": 500_000, "reserved": 550_000, "waiting": 100_000, "late": 70_000, "small": 10}

// payload returns data that compresses well, but of which no part is like another.
func payload(label string) []byte {
	data := bytes.Repeat([]byte{'.'}, sizes[label])
	for at := 0; at < len(data); at += 4000 {
		copy(data[at:], fmt.Sprint(label, at))
	}
	return data
}

func must[T any](v T, err error) T {
	ok(err)
	return v
}

func ok(err error) {
	if err != nil {
		panic(err)
	}
}

// Fill writes the sample, and leaves db holding messages, items and locks. The last changes
// are only in the journal. It panics at an error.
func Fill(ctx context.Context, db *rlite.DB) {
	mailer, jobs, pages := db.Durable("mailer"), db.Queue("jobs"), db.PriorityQueue("pages")
	ok(mailer.Create(ctx, pubsub.WithChannels("orders"), pubsub.WithMaxAttempts(2)))
	for _, label := range []string{"parked", "held", "waiting"} {
		must(db.Publish(ctx, "orders", payload(label)))
	}
	member := must(mailer.Join(ctx, pubsub.WithAckDeadline(time.Hour)))
	ok(must(member.Receive(ctx)).Nak(ctx))
	ok(must(member.Receive(ctx)).Nak(ctx))
	must(member.Receive(ctx))
	must(db.Subscribe(ctx, "orders"))
	must(db.PSubscribe(ctx, "ord*"))
	ok(errors.Join(jobs.Create(ctx, 10), jobs.Put(ctx, payload("reserved")), jobs.Put(ctx, payload("waiting"))))
	must(jobs.Reserve(ctx, 1))
	must(pages.Update(ctx, 1, 5))
	must(pages.Update(ctx, 2, 9))
	must(pages.Reserve(ctx))
	ok(db.Semaphore("gpus").Create(ctx, 3))
	must(db.Semaphore("gpus").Acquire(ctx))
	must(db.Endpoint("resize").Send(ctx, rpc.Message{Payload: payload("late")}))
	ok(db.Checkpoint(ctx))

	must(member.Receive(ctx))
	must(db.Publish(ctx, "orders", payload("late")))
	must(db.Publish(ctx, "orders", payload("small")))
	ok(jobs.Put(ctx, payload("late")))
	must(pages.Update(ctx, 3, 7))
	must(db.Mutex("deploy").Acquire(ctx))
}

// Verify consumes what Fill has left in a database, once its writer is gone. It returns the
// first difference.
func Verify(ctx context.Context, db *rlite.DB) (err error) {
	defer func() {
		if failure := recover(); failure != nil {
			err = fmt.Errorf("verify the sample: %v", failure)
		}
	}()
	info := must(db.Info(ctx))
	same("plain subscribers", len(info.PubSub.Subscribers), 0)
	same("endpoints", len(info.Calls.Endpoints), 0)
	same("locks", len(info.Locks), 1)
	same("slots and holders", [2]int{info.Locks[0].Slots, len(info.Locks[0].Holders)}, [2]int{3, 0})

	mailer, parked := db.Durable("mailer"), 0
	for d, err := range mailer.Parked(ctx) {
		ok(err)
		samePayload("parked", d.Payload)
		parked++
	}
	same("parked messages", parked, 1)
	member := must(mailer.Join(ctx))
	for _, label := range []string{"held", "waiting", "late", "small"} {
		d := must(member.Poll())
		samePayload(label, d.Payload)
		ok(d.Ack(ctx))
	}
	same("the backlog that is left", must(mailer.Info(ctx)).Backlog, 0)
	for _, label := range []string{"reserved", "waiting", "late"} {
		samePayload(label, must(db.Queue("jobs").TryGet(ctx)))
	}
	same("the items that are left", must(db.Queue("jobs").Len(ctx)), 0)
	for _, want := range []priority.Item{{ID: 2, Priority: 9}, {ID: 3, Priority: 7}, {ID: 1, Priority: 5}} {
		same("the next item", must(db.PriorityQueue("pages").TryNext(ctx)), want)
	}
	return nil
}

func same[T any](what string, got, want T) {
	if !reflect.DeepEqual(got, want) {
		ok(fmt.Errorf("%s: got %v, want %v", what, got, want))
	}
}

func samePayload(label string, got []byte) {
	if !bytes.Equal(got, payload(label)) {
		ok(fmt.Errorf("got %d bytes that start with %.12q, want the payload %q", len(got), got, label))
	}
}
