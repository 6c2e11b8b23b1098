package gocloud

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"time"

	cdk "gocloud.dev/pubsub"
	"gocloud.dev/pubsub/driver"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
	"github.com/rlitego/rlite-go/rlite/redis"
)

// receiveWait is how long the Go CDK lets a driver wait for a message before it is asked again.
const receiveWait = time.Second

// SubscriptionOptions configure a subscription.
type SubscriptionOptions struct {
	// Join has the options of [pubsub.Durable.Join]. With channels, patterns or a replay among them, a
	// missing subscription is created. That has the policy [pubsub.Refuse] unless they name another,
	// so that it drops no message.
	Join []pubsub.DurableOption
	// NackDelay is how long a nacked message waits before it is delivered again. The default is 0.
	NackDelay time.Duration
	// Logger is told of messages that the subscription has dropped at its limits. The default is
	// [slog.Default].
	Logger *slog.Logger
}

// OpenSubscription joins the durable subscription with a name. options may be nil. If there is no
// such subscription and the options do not create it, then as the Go CDK requires, the open succeeds
// and Receive fails with the code NotFound. ctx bounds only this call. Shutting the subscription down
// gives back the messages that it holds, and leaves db open.
func OpenSubscription(ctx context.Context, db *rlite.DB, name string, options *SubscriptionOptions) (*cdk.Subscription, error) {
	if db == nil {
		return nil, errNoDB
	}
	s, err := newSubscription(ctx, db, name, options)
	if err != nil {
		return nil, err
	}
	return cdk.NewSubscription(s, nil, nil), nil
}

// A subscription is a [driver.Subscription]. Its ack ids are pointers to deliveries.
type subscription struct {
	errorMethods
	ownDB   *rlite.DB // for Close to close, or nil
	durable *pubsub.Durable
	options SubscriptionOptions
	member  *pubsub.Member // nil if there is no such subscription
	missing error          // what Receive then returns
}

func newSubscription(ctx context.Context, db *rlite.DB, name string, options *SubscriptionOptions) (*subscription, error) {
	s := &subscription{durable: db.Durable(name)}
	if options != nil {
		s.options = *options
	}
	if s.options.NackDelay < 0 {
		return nil, fmt.Errorf("the NackDelay %v is negative", s.options.NackDelay)
	}
	// Only a subscription that is new gets the default policy, so that one with another can be joined.
	join := s.options.Join
	_, err := s.durable.Info(ctx)
	if errors.Is(err, pubsub.ErrNotFound) {
		join = append([]pubsub.DurableOption{pubsub.WithDurableOverflow(pubsub.Refuse)}, join...)
	} else if err != nil {
		return nil, err
	}
	if s.member, err = s.durable.Join(ctx, join...); errors.Is(err, pubsub.ErrNotFound) {
		s.missing = err
	} else if err != nil {
		return nil, err
	}
	return s, nil
}

func (s *subscription) ReceiveBatch(ctx context.Context, most int) ([]*driver.Message, error) {
	if s.member == nil {
		return nil, s.missing
	}
	waiting, cancel := context.WithTimeout(ctx, receiveWait)
	defer cancel()
	jobs, err := s.member.ReceiveBatch(waiting, most)
	switch {
	case errors.Is(err, pubsub.ErrDropped): // returning it would end the subscription for good
		cmp.Or(s.options.Logger, slog.Default()).Warn("rlite: messages were dropped", "subscription", s.durable.Name(), "error", err)
	case errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil: // none came in time
	case err != nil:
		return nil, err
	}
	messages := make([]*driver.Message, len(jobs))
	for i, job := range jobs {
		messages[i] = &driver.Message{
			LoggableID: strconv.FormatUint(job.ID, 10), Body: job.Payload, Metadata: job.Headers,
			AckID: &job, AsFunc: exposing(job),
		}
	}
	return messages, nil
}

func (s *subscription) SendAcks(ctx context.Context, ids []driver.AckID) error {
	jobs := make([]pubsub.Delivery, len(ids))
	for i, id := range ids {
		jobs[i] = *id.(*pubsub.Delivery)
	}
	return unlessNotHeld(s.member.Ack(ctx, jobs...))
}

func (*subscription) CanNack() bool { return true }

func (s *subscription) SendNacks(ctx context.Context, ids []driver.AckID) error {
	for _, id := range ids {
		if err := unlessNotHeld(id.(*pubsub.Delivery).NakAfter(ctx, s.options.NackDelay)); err != nil {
			return err
		}
	}
	return nil
}

// unlessNotHeld drops the error of an ack or a nack that is repeated or late, as a driver must.
func unlessNotHeld(err error) error {
	if errors.Is(err, pubsub.ErrNotHeld) {
		return nil
	}
	return err
}

func (*subscription) IsRetryable(err error) bool {
	return errors.Is(err, rlite.ErrBusy) || errors.Is(err, redis.ErrUnavailable) || errors.Is(err, redis.ErrUncertain)
}

func (s *subscription) As(target any) bool { return exposing(s.durable)(target) }

func (s *subscription) Close() (err error) {
	if s.member != nil {
		err = s.member.Close()
	}
	if s.ownDB != nil {
		err = errors.Join(err, s.ownDB.Close())
	}
	return err
}
