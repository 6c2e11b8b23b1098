package watermill

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ThreeDotsLabs/watermill"
	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/rlitego/rlite-go/pubsub"
	"github.com/rlitego/rlite-go/rlite"
)

// retryDelay is the pause after a failure of the database that may pass.
const retryDelay = 250 * time.Millisecond

// A consumer is one Subscribe. It passes a member's deliveries to a Go channel, one at a time.
type consumer struct {
	name      string // of the durable subscription
	member    *pubsub.Member
	out       chan *message.Message
	nackDelay time.Duration
	logger    watermill.LoggerAdapter
}

func (c *consumer) run(ctx context.Context) {
	defer close(c.out)
	for ctx.Err() == nil {
		job, err := c.member.Receive(ctx)
		if err == nil {
			c.deliver(ctx, job)
		} else if errors.Is(err, pubsub.ErrDropped) {
			c.logger.Error("Messages were dropped at the subscription's limits", err, nil)
		} else if isFinal(err) {
			c.logger.Error("The subscription has ended", err, nil)
			break
		} else if ctx.Err() == nil {
			c.logger.Error("Cannot receive; trying again", err, nil)
			pause(ctx, retryDelay)
		}
	}
	if err := c.member.Close(); err != nil {
		c.logger.Error("Cannot leave the subscription", err, nil)
	}
}

// deliver sends job to the channel, waits for the verdict on it, and applies that.
func (c *consumer) deliver(ctx context.Context, job pubsub.Delivery) {
	uuid, ok := job.Headers[UUIDHeader]
	if !ok {
		uuid = fmt.Sprintf("%s:%d", c.name, job.ID)
	}
	handling, cancel := context.WithCancel(ctx)
	msg := message.NewMessageWithContext(handling, uuid, job.Payload)
	maps.Copy(msg.Metadata, job.Headers)
	delete(msg.Metadata, UUIDHeader)

	select {
	case c.out <- msg:
		select {
		case <-msg.Acked():
		case <-msg.Nacked():
		case <-ctx.Done():
		}
	case <-ctx.Done():
	}
	cancel()

	// A verdict that came before ctx ended counts, whichever of them the select has seen.
	select {
	case <-msg.Acked():
		c.settle(ctx, uuid, job.Ack)
	case <-msg.Nacked():
		pause(ctx, c.nackDelay)
		c.settle(ctx, uuid, job.Nak)
	default:
		c.settle(ctx, uuid, job.Release)
	}
}

// settle calls verdict until it succeeds or cannot, and once more after ctx has ended.
func (c *consumer) settle(ctx context.Context, uuid string, verdict func(context.Context) error) {
	for {
		last := ctx.Err() != nil
		err := verdict(ctx)
		if err == nil {
			return
		} else if last || isFinal(err) || errors.Is(err, pubsub.ErrNotHeld) {
			c.logger.Error("Cannot ack or nack the message, which may be delivered again", err, watermill.LogFields{"message_uuid": uuid})
			return
		}
		c.logger.Error("Cannot ack or nack the message; trying again", err, watermill.LogFields{"message_uuid": uuid})
		pause(ctx, retryDelay)
	}
}

// isFinal reports whether a member that got err can do nothing more.
func isFinal(err error) bool {
	final := []error{rlite.ErrClosed, rlite.ErrNotFound, rlite.ErrLost, rlite.ErrCorrupt}
	return slices.ContainsFunc(final, func(target error) bool { return errors.Is(err, target) })
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
