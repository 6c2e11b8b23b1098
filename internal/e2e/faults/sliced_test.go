package faults

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"testing"

	"github.com/rlitego/rlite-go/internal/sys/failpoint"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/internal/testkit/testproc"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// A slicedCall is a call that takes several transactions, and what must be true after a death
// between two of them. It finds the subscription "jobs" to "news", and the queue "q".
type slicedCall struct {
	run, verify func(context.Context, *rlite.DB) error
}

// manyItems items of itemSize bytes are too many for one transaction, in a queue or in pub/sub.
const manyItems, itemSize = 5000, 1 << 10

// slicedCalls has a call for each step that the scenario is too small to come to.
var slicedCalls = map[string]slicedCall{
	"batch.committed":  {publishMany, wantJobs(manyItems)},
	"batch.slice":      {publishMany, wantJobs(manyItems)},
	"batch.committing": {publishMany, wantJobs(0)},
	"durable.edited": {
		func(ctx context.Context, db *rlite.DB) error {
			return db.Durable("jobs").Update(ctx, pubsub.WithChannels(manyChannels()...))
		},
		func(ctx context.Context, db *rlite.DB) error {
			info, err := db.Durable("jobs").Info(ctx)
			if err != nil {
				return err
			}
			for _, channel := range []string{"news", manyChannels()[0], slices.Max(manyChannels())} {
				if n, err := db.Publish(ctx, channel, nil); err != nil || (n == 1) != slices.Contains(info.Config.Channels, channel) {
					return errors.Join(err, fmt.Errorf("%q has %d subscribers, and the subscription %d channels", channel, n, len(info.Config.Channels)))
				}
			}
			return nil
		},
	},
	"durable.released": {
		func(ctx context.Context, db *rlite.DB) error {
			member := dbtest.Must(db.Durable("jobs").Join(ctx))
			for range 3 {
				dbtest.Must(db.Publish(ctx, "news", nil))
				dbtest.Must(member.Receive(ctx))
			}
			return member.Close()
		},
		wantJobs(3),
	},
	"queue.staged": {
		func(ctx context.Context, db *rlite.DB) error {
			_, err := db.Queue("q").PutBatch(ctx, slices.Repeat([][]byte{make([]byte, itemSize)}, manyItems))
			return err
		},
		func(ctx context.Context, db *rlite.DB) error {
			if n, err := db.Queue("q").Len(ctx); n != 0 || err != nil {
				return errors.Join(err, fmt.Errorf("the queue has %d items of the batch", n))
			}
			return nil
		},
	},
}

func manyChannels() (names []string) {
	for n := range 2000 {
		names = append(names, strconv.Itoa(1e15+n))
	}
	return names
}

func publishMany(ctx context.Context, db *rlite.DB) error {
	_, err := db.PublishBatch(ctx, slices.Repeat([]pubsub.Publication{{Channel: "news", Payload: make([]byte, itemSize)}}, manyItems))
	return err
}

func wantJobs(want int) func(context.Context, *rlite.DB) error {
	return func(ctx context.Context, db *rlite.DB) error {
		member, err := db.Durable("jobs").Join(ctx)
		for got := 0; err == nil && got < want; {
			var batch []pubsub.Delivery
			if batch, err = member.ReceiveBatch(ctx, min(want-got, 100)); err == nil {
				got, err = got+len(batch), member.Ack(ctx, batch...)
			}
		}
		if err != nil {
			return err
		}
		if _, err := member.TryReceive(ctx); !errors.Is(err, pubsub.ErrNoMessage) {
			return errors.Join(err, fmt.Errorf("there are more than %d messages", want))
		}
		return nil
	}
}

// slicer makes the call for the step args[1], and waits at that step.
var slicer = testproc.NewRole("slicer", func(args []string) error {
	failpoint.Set(func(step string) error {
		if step == args[1] {
			fmt.Println(step)
			testproc.Hear()
		}
		return nil
	})
	return slicedCalls[args[1]].run(background, dbtest.Must(rlite.Open(args[0])))
})

func killBetweenSlices(t *testing.T, step string) {
	ctx, db := dbtest.Context(t), dbtest.New(t, rlite.WithBusyTimeout(testproc.Patience))
	dbtest.OK(errors.Join(db.Durable("jobs").Create(ctx, pubsub.WithChannels("news")), db.Queue("q").Create(ctx, 0)))
	child := slicer.Start(t, db.Path(), step)
	child.Expect(step)
	child.Kill()
	dbtest.OK(db.Check(ctx, nil))
	dbtest.Must(db.GC(ctx))
	if err := slicedCalls[step].verify(ctx, db); err != nil {
		t.Fatal(err)
	}
}
