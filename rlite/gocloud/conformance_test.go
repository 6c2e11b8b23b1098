package gocloud

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"testing"

	cdk "gocloud.dev/pubsub"
	"gocloud.dev/pubsub/driver"
	"gocloud.dev/pubsub/drivertest"

	"github.com/rlitego/rlite-go/internal/testkit/adaptertest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

func TestConformance(t *testing.T) {
	drivertest.RunConformanceTests(t, func(_ context.Context, t *testing.T) (drivertest.Harness, error) {
		return harness{adaptertest.New(t)}, nil
	}, []drivertest.AsTest{asTest{}})
}

// The topics of a harness all have RequireSubscriber, so the one that does not exist is one that
// nobody subscribes to.
type harness struct{ db *rlite.DB }

func (h harness) CreateTopic(ctx context.Context, _ string) (driver.Topic, func(), error) {
	t, err := h.MakeNonexistentTopic(ctx)
	return t, func() {}, err
}

func (h harness) MakeNonexistentTopic(context.Context) (driver.Topic, error) {
	return newTopic(h.db, rand.Text(), &TopicOptions{RequireSubscriber: true}), nil
}

func (h harness) CreateSubscription(ctx context.Context, t driver.Topic, _ string) (driver.Subscription, func(), error) {
	s, err := newSubscription(ctx, h.db, rand.Text(), &SubscriptionOptions{Join: []pubsub.DurableOption{pubsub.WithChannels(t.(*topic).channel)}})
	return s, func() {}, err
}

func (h harness) MakeNonexistentSubscription(ctx context.Context) (driver.Subscription, func(), error) {
	s, err := newSubscription(ctx, h.db, "missing", nil)
	return s, func() {}, err
}

func (harness) Close()                              {}
func (harness) MaxBatchSizes() (int, int)           { return 0, 0 }
func (harness) SupportsMultipleSubscriptions() bool { return true }

type asTest struct{}

func wantAs[T any](as func(any) bool, valid func(T) bool) error {
	var value T
	if as(new(int)) || !as(&value) || !valid(value) {
		return fmt.Errorf("wrong result of As for %T: %v", value, value)
	}
	return nil
}

func (asTest) Name() string { return "rlite" }

func (asTest) TopicCheck(t *cdk.Topic) error {
	return wantAs(t.As, func(db *rlite.DB) bool { return db != nil })
}

func (asTest) SubscriptionCheck(s *cdk.Subscription) error {
	return wantAs(s.As, func(d *pubsub.Durable) bool { return d.Name() != "" })
}

func (asTest) BeforeSend(as func(any) bool) error {
	return wantAs(as, func(p *pubsub.Publication) bool {
		p.Key = "from BeforeSend"
		return len(p.Payload) > 0
	})
}

func (asTest) MessageCheck(m *cdk.Message) error {
	return wantAs(m.As, func(d pubsub.Delivery) bool { return d.Attempt == 1 && d.Key == "from BeforeSend" })
}

func (asTest) AfterSend(as func(any) bool) error {
	if as(new(*pubsub.Publication)) {
		return errors.New("a message that has been sent can be changed")
	}
	return nil
}

func wantNotFound(err error) error {
	if !errors.Is(err, pubsub.ErrNotFound) {
		return fmt.Errorf("not a pubsub.ErrNotFound: %w", err)
	}
	return nil
}

func (asTest) TopicErrorCheck(_ *cdk.Topic, err error) error               { return wantNotFound(err) }
func (asTest) SubscriptionErrorCheck(_ *cdk.Subscription, err error) error { return wantNotFound(err) }
