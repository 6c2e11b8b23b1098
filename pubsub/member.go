package pubsub

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
)

// A Member takes a share of a durable subscription's messages. A lone member gets
// them in order. What it holds when it closes or dies goes to the others.
//
// It is safe for concurrent use. Every call that receives may return a
// [DroppedError], once for each loss and to one member, and can then be repeated.
type Member struct {
	named       engine.NamedMember
	ackDeadline time.Duration
}

// A Delivery is one attempt to have a message processed. It ends with Ack, Nak, Fail, Park
// or Release.
type Delivery struct {
	Message
	ID      uint64            // the same in every attempt; later messages have greater ones
	Time    time.Time         // when the message was published
	Attempt int               // starts at 1, and is not reset by Retry
	Headers map[string]string // nil if the message has none
	Key     string            // empty if the message has none

	// LastError says why the latest failed attempt failed, in at most 4 KiB, and FailedAt when. Both
	// are zero if none has.
	LastError string
	FailedAt  time.Time

	held `yaml:"-"` // YAML encoders do not skip an embedded field by themselves
}

type held = engine.Hidden[engine.HeldDelivery]

// member returns the member that has received d, or nil.
func (d *Delivery) member() *engine.NamedMember { return engine.Reveal(d.held).Member }

func deliveryOf(from engine.Delivery, h engine.HeldDelivery) (d Delivery) {
	d.set(&from, h)
	return d
}

// set fills in a zero Delivery.
func (d *Delivery) set(from *engine.Delivery, h engine.HeldDelivery) {
	d.Message, d.ID, d.Time, d.Attempt, d.held = messageOf(from.Message), from.ID, from.Time, from.Attempt, engine.Hide(h)
	if from.Headers != "" {
		d.Headers, d.Key = from.Headers.Decode(), from.Headers.Key()
	}
	d.LastError, d.FailedAt = from.LastError, from.FailedAt
}

func (d *Delivery) receipt() engine.Receipt { return engine.Receipt{ID: d.ID, Attempt: d.Attempt} }

// claim returns the receipt, and tells Serve that its handler may settle the delivery itself.
func (d *Delivery) claim() engine.Receipt {
	engine.Reveal(d.held).Claim()
	return d.receipt()
}

// Receive waits for the next delivery.
func (m *Member) Receive(ctx context.Context) (Delivery, error) { return m.one(ctx, true) }

// TryReceive is Receive, but returns [ErrNoMessage] rather than wait for a message.
func (m *Member) TryReceive(ctx context.Context) (Delivery, error) { return m.one(ctx, false) }

// Poll is TryReceive with no context.
func (m *Member) Poll() (Delivery, error) { return m.one(context.Background(), false) }

// PollWait returns the next delivery, or [ErrNoMessage] if none comes within the
// timeout.
func (m *Member) PollWait(timeout time.Duration) (Delivery, error) {
	return pollWait(timeout, m.TryReceive, func(ctx context.Context, deadline time.Time) (Delivery, error) {
		ctx, cancel := context.WithDeadline(ctx, deadline)
		defer cancel()
		return m.Receive(ctx)
	})
}

func (m *Member) one(ctx context.Context, wait bool) (Delivery, error) {
	batch, err := m.take(ctx, 1, wait)
	if err != nil {
		return Delivery{}, err
	}
	return deliveryOf(batch[0], engine.HeldDelivery{Member: &m.named}), nil
}

// ReceiveBatch waits for one delivery, and returns it with those that are ready too,
// up to most in all. With [Member.Ack] it is the fast way to work. A message that
// was among several when a member died comes in a batch of its own.
func (m *Member) ReceiveBatch(ctx context.Context, most int) ([]Delivery, error) {
	return m.many(ctx, most, true)
}

// TryReceiveBatch is ReceiveBatch, but returns [ErrNoMessage] rather than wait.
func (m *Member) TryReceiveBatch(ctx context.Context, most int) ([]Delivery, error) {
	return m.many(ctx, most, false)
}

func (m *Member) many(ctx context.Context, most int, wait bool) ([]Delivery, error) {
	batch, err := m.take(ctx, most, wait)
	if err != nil {
		return nil, err
	}
	deliveries := make([]Delivery, len(batch))
	for i := range batch {
		deliveries[i].set(&batch[i], engine.HeldDelivery{Member: &m.named})
	}
	engine.RecycleDeliveries(batch)
	return deliveries, nil
}

func (m *Member) take(ctx context.Context, most int, wait bool) ([]engine.Delivery, error) {
	if err := option.AtLeast("the size of a batch", most, 1); err != nil {
		return nil, m.named.Wrap(err)
	}
	batch, err := m.named.Engine.Take(ctx, most, wait)
	if errors.Is(err, ErrNoMessage) {
		return nil, err // unwrapped, as Subscriber returns it
	}
	return batch, m.named.Wrap(err)
}

// Messages yields what Receive returns. It goes on after a [DroppedError], and ends
// after any other error.
func (m *Member) Messages(ctx context.Context) iter.Seq2[Delivery, error] {
	return stream(ctx, m.Receive)
}

// Ack acknowledges deliveries, up to 256 of them in one step. If it no longer holds some,
// it still acknowledges the others, and fails with [ErrNotHeld].
func (m *Member) Ack(ctx context.Context, deliveries ...Delivery) error {
	for i := range deliveries {
		if deliveries[i].member() != &m.named {
			return fmt.Errorf("%w: message %d was not delivered to this member", ErrNotHeld, deliveries[i].ID)
		}
	}
	receipts := make([]engine.Receipt, len(deliveries))
	for i := range deliveries {
		receipts[i] = deliveries[i].claim()
	}
	return settle(ctx, &m.named, receipts, engine.Verdict{Kind: engine.VerdictAck})
}

func settle(ctx context.Context, m *engine.NamedMember, deliveries []engine.Receipt, v engine.Verdict) error {
	if m == nil {
		return ErrNotHeld
	}
	if ctx.Err() != nil { // briefly try anyway, so that work finished during a shutdown is acknowledged
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), minLockWait)
		defer cancel()
	}
	late, err := m.Engine.Settle(ctx, deliveries, v)
	if err == nil && late > 0 {
		err = fmt.Errorf("%d of %d: %w", late, len(deliveries), ErrNotHeld)
	}
	return m.Wrap(err)
}

// Close leaves the subscription, which goes on collecting. What the member holds is delivered
// again, and that attempt does not count toward the limit.
//
// There are two exceptions, so that a message which ends its program cannot do so for ever. Close
// counts as the member's death if a panic is under way, and for a message that has been held at five
// closes already. To give a message back at no cost however often, use [Delivery.Release].
func (m *Member) Close() error { return m.named.Engine.Close() }

func (d Delivery) settle(ctx context.Context, v engine.Verdict) error {
	return settle(ctx, d.member(), []engine.Receipt{d.claim()}, v)
}

// Ack says that the message has been processed, and removes it. After the deadline,
// or a second time, it fails with [ErrNotHeld]. Like Nak, it is tried for a second
// even if ctx has ended.
func (d Delivery) Ack(ctx context.Context) error {
	return d.settle(ctx, engine.Verdict{Kind: engine.VerdictAck})
}

// Nak gives the message back, to be delivered again at once, or parked if this was
// its last attempt.
func (d Delivery) Nak(ctx context.Context) error { return d.Fail(ctx, nil, 0) }

// NakAfter is Nak with a delay, during which later messages go ahead, unless they have the same key.
func (d Delivery) NakAfter(ctx context.Context, delay time.Duration) error {
	return d.Fail(ctx, nil, delay)
}

// Fail is NakAfter with a cause, whose text the message keeps as its LastError.
func (d Delivery) Fail(ctx context.Context, cause error, delay time.Duration) error {
	return d.settle(ctx, engine.Verdict{Kind: engine.VerdictNak, Delay: max(delay, 0), Reason: reasonOf(cause, engine.ReasonNak)})
}

// Park makes the message a dead letter at once, however many attempts it has left. It keeps the
// text of cause as its LastError.
func (d Delivery) Park(ctx context.Context, cause error) error {
	return d.settle(ctx, engine.Verdict{Kind: engine.VerdictPark, Reason: reasonOf(cause, engine.ReasonParked)})
}

// Release gives the message back, to be delivered again at once, and the attempt does not count
// toward the limit. It is for an orderly shutdown.
func (d Delivery) Release(ctx context.Context) error {
	return d.settle(ctx, engine.Verdict{Kind: engine.VerdictRelease})
}

func reasonOf(cause error, otherwise string) string {
	if cause == nil {
		return otherwise
	}
	return engine.ShortenReason(cause.Error(), engine.MaxReasonBytes)
}

// Extend restarts the deadline set by [WithAckDeadline]. Without a deadline it only
// verifies that the delivery is still held.
func (d Delivery) Extend(ctx context.Context) error {
	return settle(ctx, d.member(), []engine.Receipt{d.receipt()}, engine.Verdict{Kind: engine.VerdictExtend})
}
