package watermill_test

import (
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/ThreeDotsLabs/watermill/pubsub/tests"

	"github.com/rlitego/rlite-go/internal/testkit/adaptertest"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/rlite"
	rlitemill "github.com/rlitego/rlite-go/rlite/watermill"
)

// features leaves out three. Delivery is at least once, and not exactly once. A context does not
// cross processes. And a file has no service to restart.
var features = tests.Features{
	ConsumerGroups:                      true,
	GuaranteedOrder:                     true,
	GuaranteedOrderWithSingleSubscriber: true,
	Persistent:                          true,
}

// pair returns a publisher and a subscriber that are closed when the test ends.
func pair(t *testing.T, db *rlite.DB, p rlitemill.PublisherConfig, s rlitemill.SubscriberConfig) (*rlitemill.Publisher, *rlitemill.Subscriber) {
	s.NackDelay = time.Millisecond
	subscriber := dbtest.Must(rlitemill.NewSubscriber(db, s))
	t.Cleanup(func() { dbtest.OK(subscriber.Close()) })
	return dbtest.Must(rlitemill.NewPublisher(db, p)), subscriber
}

func TestConformance(t *testing.T) {
	db := adaptertest.New(t)
	inGroup := func(t *testing.T, group string) (message.Publisher, message.Subscriber) {
		return pair(t, db, rlitemill.PublisherConfig{}, rlitemill.SubscriberConfig{ConsumerGroup: group})
	}
	tests.TestPubSub(t, features, func(t *testing.T) (message.Publisher, message.Subscriber) { return inGroup(t, "") }, inGroup)
}

// The suite's test of order with ten subscribers wants the messages with one payload in order.
func TestConformanceWithKeys(t *testing.T) {
	db, features := adaptertest.New(t), features
	features.GuaranteedOrderWithSingleSubscriber = false
	byPayload := rlitemill.PublisherConfig{Key: func(_ string, msg *message.Message) string { return string(msg.Payload) }}
	tests.TestPublishSubscribeInOrder(t, tests.TestContext{TestID: tests.NewTestID(), Features: features}, func(t *testing.T) (message.Publisher, message.Subscriber) {
		return pair(t, db, byPayload, rlitemill.SubscriberConfig{})
	})
}

// Old messages go to each new group. Within a group, a message that has been acknowledged is gone.
func TestConformanceWithHistory(t *testing.T) {
	db, features := adaptertest.New(t), features
	features.NewSubscriberReceivesOldMessages = true
	tests.TestNewSubscriberReceivesOldMessages(t, tests.TestContext{TestID: tests.NewTestID(), Features: features}, func(t *testing.T) (message.Publisher, message.Subscriber) {
		return pair(t, db, rlitemill.PublisherConfig{}, rlitemill.SubscriberConfig{ConsumerGroup: watermill.NewUUID(), History: &rlitemill.History{}})
	})
}
