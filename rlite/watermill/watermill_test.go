package watermill_test

import (
	"errors"
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/components/delay"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/rlitego/rlite-go/internal/testkit/adaptertest"
	"github.com/rlitego/rlite-go/internal/testkit/dbtest"
	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	rlitemill "github.com/rlitego/rlite-go/rlite/watermill"
)

const topic = "orders"

// subscribe returns a channel that is closed if the test hangs.
func subscribe(t *testing.T, s *rlitemill.Subscriber) <-chan *message.Message {
	return dbtest.Must(s.Subscribe(dbtest.Context(t), topic))
}

func wantNext(t *testing.T, messages <-chan *message.Message, uuid string) *message.Message {
	t.Helper()
	msg, open := <-messages
	if !open {
		t.Fatalf("the channel was closed before message %q", uuid)
	} else if msg.UUID != uuid {
		t.Fatalf("got message %q, want %q", msg.UUID, uuid)
	}
	return msg
}

func numbered(uuids ...string) (messages message.Messages) {
	for _, uuid := range uuids {
		messages = append(messages, message.NewMessage(uuid, nil))
	}
	return messages
}

func TestMessagesCrossToAndFromPlainPrograms(t *testing.T) {
	db, ctx := adaptertest.New(t), dbtest.Context(t)
	publisher, subscriber := pair(t, db, rlitemill.PublisherConfig{}, rlitemill.SubscriberConfig{})
	messages, plain := subscribe(t, subscriber), dbtest.Must(db.Durable("plain").Join(ctx, pubsub.WithChannels(topic)))

	sent := message.NewMessage("", []byte("\x00\xff"))
	sent.Metadata.Set("tenant", "7")
	dbtest.OK(publisher.Publish(topic, sent))
	got := wantNext(t, messages, "")
	if got.Ack(); !got.Equals(sent) {
		t.Errorf("got %+v, want %+v", got, sent)
	}
	if job := dbtest.Must(plain.Receive(ctx)); string(job.Payload) != "\x00\xff" || !maps.Equal(job.Headers, map[string]string{"tenant": "7", rlitemill.UUIDHeader: ""}) {
		t.Errorf("a plain member got %+v", job)
	}

	dbtest.Must(db.Publish(ctx, topic, []byte("plain")))
	first := <-messages
	if first.Nack(); !strings.HasPrefix(first.UUID, "watermill:orders:") {
		t.Errorf("a plain message has the UUID %q", first.UUID)
	}
	wantNext(t, messages, first.UUID)
}

func TestNackKeepsTheOrderAndNeverParks(t *testing.T) {
	publisher, subscriber := pair(t, adaptertest.New(t), rlitemill.PublisherConfig{}, rlitemill.SubscriberConfig{})
	messages := subscribe(t, subscriber)
	dbtest.OK(publisher.Publish(topic, numbered("1", "2")...))
	for range 2 * pubsub.DefaultMaxAttempts {
		wantNext(t, messages, "1").Nack()
	}
	wantNext(t, messages, "1").Ack()
	wantNext(t, messages, "2")
}

func TestOnlyNacksUseUpAttempts(t *testing.T) {
	db, ctx := adaptertest.New(t), dbtest.Context(t)
	config := rlitemill.SubscriberConfig{Options: []pubsub.DurableOption{pubsub.WithMaxAttempts(1)}}
	publisher, subscriber := pair(t, db, rlitemill.PublisherConfig{}, config)
	dbtest.OK(subscriber.SubscribeInitialize(topic))
	dbtest.OK(publisher.Publish(topic, numbered("1", "2")...))
	for range 10 {
		_, brief := pair(t, db, rlitemill.PublisherConfig{}, config)
		wantNext(t, subscribe(t, brief), "1")
		dbtest.OK(brief.Close())
	}
	messages := subscribe(t, subscriber)
	wantNext(t, messages, "1").Nack()
	wantNext(t, messages, "2")
	if info := dbtest.Must(subscriber.Durable(topic).Info(ctx)); info.Parked != 1 {
		t.Errorf("%d messages are parked, want 1", info.Parked)
	}
}

func TestAckJustBeforeCloseCounts(t *testing.T) {
	db := adaptertest.New(t)
	for i := range 50 {
		publisher, subscriber := pair(t, db, rlitemill.PublisherConfig{}, rlitemill.SubscriberConfig{})
		messages := subscribe(t, subscriber)
		dbtest.OK(publisher.Publish(topic, numbered(fmt.Sprint(i))...))
		wantNext(t, messages, fmt.Sprint(i)).Ack()
		dbtest.OK(subscriber.Close())
	}
}

func TestAnOperatorCanChangeTheDefaults(t *testing.T) {
	ctx := dbtest.Context(t)
	_, subscriber := pair(t, adaptertest.New(t), rlitemill.PublisherConfig{}, rlitemill.SubscriberConfig{})
	dbtest.OK(subscriber.SubscribeInitialize(topic))
	durable := subscriber.Durable(topic)
	dbtest.OK(durable.Update(ctx, pubsub.WithMaxAttempts(3)))
	dbtest.OK(subscriber.SubscribeInitialize(topic))
	if got := dbtest.Must(durable.Info(ctx)).Config; got.MaxAttempts != 3 || got.Overflow != pubsub.Refuse {
		t.Errorf("the configuration is %+v", got)
	}
}

func TestRepeatsAreDropped(t *testing.T) {
	publisher, subscriber := pair(t, adaptertest.New(t), rlitemill.PublisherConfig{DedupWindow: time.Hour}, rlitemill.SubscriberConfig{})
	messages := subscribe(t, subscriber)
	for _, msg := range numbered("1", "1", "", "", "2") {
		dbtest.OK(publisher.Publish(topic, msg))
	}
	for _, uuid := range []string{"1", "", "", "2"} {
		wantNext(t, messages, uuid).Ack()
	}
}

func TestDelayedMessages(t *testing.T) {
	publisher, subscriber := pair(t, adaptertest.New(t), rlitemill.PublisherConfig{}, rlitemill.SubscriberConfig{})
	messages, batch := subscribe(t, subscriber), numbered("in an hour", "soon")
	soon := time.Now().Add(2 * time.Second).Truncate(time.Second) // the metadata has whole seconds
	delay.Message(batch[0], delay.For(time.Hour))
	delay.Message(batch[1], delay.Until(soon))
	dbtest.OK(publisher.Publish(topic, batch...))
	if wantNext(t, messages, "soon"); time.Now().Before(soon) {
		t.Errorf("the message came %v early", time.Until(soon))
	}
}

func TestABadMessageFailsTheWholePublish(t *testing.T) {
	publisher, subscriber := pair(t, adaptertest.New(t), rlitemill.PublisherConfig{}, rlitemill.SubscriberConfig{})
	messages := subscribe(t, subscriber)
	for key, words := range map[string]string{rlitemill.UUIDHeader: "reserved", delay.DelayedUntilKey: "tomorrow", "": "no name"} {
		batch := numbered("good", "bad")
		batch[1].Metadata.Set(key, "tomorrow")
		dbtest.WantError(t, publisher.Publish(topic, batch...), nil, "2", words)
	}
	dbtest.OK(publisher.Publish(topic, numbered("last")...))
	wantNext(t, messages, "last")
}

func TestTheChannelClosesWhenTheSubscriptionIsGone(t *testing.T) {
	for want, end := range map[error]func(*rlite.DB, *pubsub.Durable) error{
		rlite.ErrClosed:   func(db *rlite.DB, _ *pubsub.Durable) error { return db.Close() },
		rlite.ErrNotFound: func(_ *rlite.DB, d *pubsub.Durable) error { return d.Delete(t.Context()) },
	} {
		db, logger := adaptertest.New(t), watermill.NewCaptureLogger()
		_, subscriber := pair(t, db, rlitemill.PublisherConfig{}, rlitemill.SubscriberConfig{Logger: sharedLogger{logger}})
		messages := subscribe(t, subscriber)
		dbtest.OK(end(db, subscriber.Durable(topic)))
		<-messages
		if logged := logger.Captured()[watermill.ErrorLogLevel]; len(logged) == 0 || !errors.Is(logged[0].Err, want) {
			t.Errorf("the log has %v, want %v", logged, want)
		}
	}
}

func TestDropsAreLogged(t *testing.T) {
	logger := watermill.NewCaptureLogger()
	publisher, subscriber := pair(t, adaptertest.New(t), rlitemill.PublisherConfig{}, rlitemill.SubscriberConfig{
		Logger: sharedLogger{logger}, Options: []pubsub.DurableOption{pubsub.WithMaxBytes(1), pubsub.WithDurableOverflow(pubsub.DropOldest)},
	})
	dbtest.OK(subscriber.SubscribeInitialize(topic))
	dbtest.OK(publisher.Publish(topic, numbered("1", "2")...))
	wantNext(t, subscribe(t, subscriber), "2")
	if logged := logger.Captured()[watermill.ErrorLogLevel]; len(logged) != 1 || !errors.Is(logged[0].Err, pubsub.ErrDropped) {
		t.Errorf("the log has %v", logged)
	}
}

// A sharedLogger also captures what the loggers that With returns are given.
type sharedLogger struct{ watermill.LoggerAdapter }

func (l sharedLogger) With(watermill.LogFields) watermill.LoggerAdapter { return l }

func TestMisuse(t *testing.T) {
	db := adaptertest.New(t)
	_, err := rlitemill.NewPublisher(nil, rlitemill.PublisherConfig{})
	dbtest.WantError(t, err, nil, "database is nil")
	_, err = rlitemill.NewPublisher(db, rlitemill.PublisherConfig{DedupWindow: -1})
	dbtest.WantError(t, err, nil, "DedupWindow")
	_, err = rlitemill.NewSubscriber(nil, rlitemill.SubscriberConfig{})
	dbtest.WantError(t, err, nil, "database is nil")
	_, err = rlitemill.NewSubscriber(db, rlitemill.SubscriberConfig{ConsumerGroup: "a:b"})
	dbtest.WantError(t, err, nil, "colon")
	_, err = rlitemill.NewSubscriber(db, rlitemill.SubscriberConfig{NackDelay: -1})
	dbtest.WantError(t, err, nil, "NackDelay")

	publisher, subscriber := pair(t, db, rlitemill.PublisherConfig{}, rlitemill.SubscriberConfig{})
	dbtest.OK(errors.Join(publisher.Close(), subscriber.Close()))
	dbtest.WantError(t, publisher.Publish(topic, numbered("1")...), rlite.ErrClosed)
	dbtest.WantError(t, subscriber.SubscribeInitialize(topic), rlite.ErrClosed)
	_, err = subscriber.Subscribe(t.Context(), topic)
	dbtest.WantError(t, err, rlite.ErrClosed)
}
