package pubsub_test

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// A publisher that has used many channels has a route at hand for any other.
func TestNameLimitHoldsAfterManyChannels(t *testing.T) {
	t.Parallel()
	db, ctx := dbtest.New(t, rlite.WithMaxNameSize(10)), dbtest.Context(t)
	for i := range 2000 {
		publish(t, db, strconv.Itoa(i), "", 0)
	}
	_, err := db.Publish(ctx, strings.Repeat("c", 11), nil)
	dbtest.WantError(t, err, rlite.ErrNameTooLong)
}

// The race detector does not see the write lock, which is in shared memory. So this fails under it if a
// publish touches anything on the heap before it has the handle's own mutex.
func TestConcurrentPublishesToACachedRoute(t *testing.T) {
	t.Parallel()
	const publishers, each = 4, 2000
	db, ctx := dbtest.New(t), dbtest.Context(t)
	sub := dbtest.Must(db.Subscribe(ctx, "c"))
	var group sync.WaitGroup
	for range publishers {
		group.Go(func() {
			for range each {
				dbtest.Must(db.Publish(ctx, "c", nil))
			}
		})
	}
	if group.Wait(); dbtest.Must(sub.Backlog(ctx)) != publishers*each {
		t.Errorf("the backlog is not %d", publishers*each)
	}
}

// A scriptedInbox answers each Next with the next of its steps.
type scriptedInbox struct {
	engine.Inbox
	steps []func() error
}

func (in *scriptedInbox) Next(context.Context, []byte) (engine.Message, error) {
	if len(in.steps) == 0 {
		return engine.Message{}, pubsub.ErrNoMessage
	}
	step := in.steps[0]
	in.steps = in.steps[1:]
	return engine.Message{}, step()
}

func TestOverlappingBatchesReportBothLosses(t *testing.T) {
	inbox := new(scriptedInbox)
	sub := (*pubsub.Subscriber)(engine.NewHandle(engine.Subscriber{Inbox: inbox}))
	message := func() error { return nil }
	inbox.steps = []func() error{
		message,
		func() error {
			dbtest.Must(sub.ReceiveBatch(t.Context(), 10)) // as another goroutine could, with the steps below
			return &pubsub.DroppedError{Count: 1}
		},
		message,
		func() error { return &pubsub.DroppedError{Count: 2} },
	}
	dbtest.Must(sub.ReceiveBatch(t.Context(), 10))
	var reported uint64
	for range 3 {
		_, err := sub.Poll()
		if dropped, ok := errors.AsType[*pubsub.DroppedError](err); ok {
			reported += dropped.Count
		}
	}
	if reported != 3 {
		t.Errorf("%d of 3 dropped messages were reported", reported)
	}
}
