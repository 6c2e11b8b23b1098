package pubsub

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/engine/option"
)

// A Durable is a named subscription that outlives its processes. It collects
// messages whether or not anyone is attached, and its members share them, each
// message going to one member at least once. A message that matches several of its
// channels and patterns is collected once.
//
// A Durable is only a name: it is safe for concurrent use, and needs no closing.
type Durable engine.Handle[engine.NamedDurable]

func (d *Durable) state() *engine.NamedDurable {
	return (*engine.Handle[engine.NamedDurable])(d).Value()
}

// Name returns the subscription's name.
func (d *Durable) Name() string { return d.state().Name }

func (d *Durable) wrap(err error) error {
	return engine.WrapError("durable subscription", d.state().Name, err)
}

// Create makes the subscription, which needs a channel or a pattern. If it exists, Create
// changes nothing, and returns [ErrExists] if its configuration matches the options and
// [ErrMismatch] if not.
func (d *Durable) Create(ctx context.Context, options ...DurableOption) error {
	if err := onlyShared(options); err != nil {
		return d.wrap(err)
	}
	return d.wrap(d.ensure(ctx, options, ErrExists))
}

func onlyShared(options []DurableOption) error {
	if slices.ContainsFunc(options, func(o DurableOption) bool { return o.member != nil }) {
		return errors.New("a member's option is only for Join")
	}
	return notForServe(options)
}

// configure is [engine.Durable.Configure] in the public types.
func (d *Durable) configure(ctx context.Context, change func(*DurableConfig) (*DurableConfig, error)) error {
	return d.state().Engine.Configure(ctx, func(stored *engine.DurableConfig) (*engine.DurableConfig, error) {
		var current *DurableConfig
		if stored != nil {
			current = new(configOf(*stored))
		}
		next, err := change(current)
		if next == nil {
			return nil, err
		}
		return new(next.forEngine()), err
	})
}

// ensure creates the subscription. If it exists with the same configuration, ensure
// returns ifSame.
func (d *Durable) ensure(ctx context.Context, options []DurableOption, ifSame error) error {
	if r := replayIn(options); r != nil {
		return d.ensureFromLog(ctx, r, options, ifSame)
	}
	fresh, err := defaultsFor(options).with(options)
	if err != nil {
		return err
	}
	return d.configure(ctx, func(current *DurableConfig) (*DurableConfig, error) {
		if current != nil {
			want, _ := current.with(options)
			return nil, cmp.Or(current.mismatch(want), ifSame)
		}
		if len(fresh.Channels)+len(fresh.Patterns) == 0 {
			return nil, fmt.Errorf("%w, and needs a channel or a pattern to be created", ErrNotFound)
		}
		return &fresh, nil
	})
}

// Update changes what the options mention and keeps the rest, messages included.
// Naming any channel or pattern replaces both lists.
func (d *Durable) Update(ctx context.Context, options ...DurableOption) error {
	if err := onlyShared(options); err != nil {
		return d.wrap(err)
	}
	if replayIn(options) != nil {
		return d.wrap(errors.New("only a new subscription can replay a log"))
	}
	return d.wrap(d.configure(ctx, func(current *DurableConfig) (*DurableConfig, error) {
		if current == nil {
			return nil, ErrNotFound
		}
		next, err := current.with(options)
		return &next, err
	}))
}

// Join returns a new member. It creates the subscription if need be, so a worker can give
// the channels every time it starts, or none to join what exists. A subscription whose
// configuration differs from the options gives [ErrMismatch].
func (d *Durable) Join(ctx context.Context, options ...DurableOption) (*Member, error) {
	if err := notForServe(options); err != nil {
		return nil, d.wrap(err)
	}
	return d.join(ctx, options)
}

func (d *Durable) join(ctx context.Context, options []DurableOption) (*Member, error) {
	config := engine.MemberConfig{MaxUnacked: DefaultMaxUnacked}
	if err := option.Apply(&config, options, func(o DurableOption) option.Option[engine.MemberConfig] { return o.member }); err != nil {
		return nil, d.wrap(err)
	}
	if err := d.ensure(ctx, options, nil); err != nil {
		return nil, d.wrap(err)
	}
	member, err := d.state().Engine.Join(ctx, config)
	if err != nil {
		return nil, d.wrap(err)
	}
	return &Member{named: engine.NamedMember{Engine: member, Subscription: d.Name()}, ackDeadline: config.AckDeadline}, nil
}

// DurableInfo describes a durable subscription.
type DurableInfo struct {
	Name    string        `json:"name"`
	Created time.Time     `json:"created"`
	Config  DurableConfig `json:"config"`

	Backlog  int64     `json:"backlog"`  // messages not yet delivered, with those that wait for their key
	Retrying int64     `json:"retrying"` // messages to be delivered again
	Unacked  int64     `json:"unacked"`  // messages that members hold
	Parked   int64     `json:"parked"`
	Bytes    int64     `json:"bytes"`           // bytes that count toward the limit
	Oldest   time.Time `json:"oldest,omitzero"` // when the oldest message in the backlog was published
	// HeldSince is the earliest HeldSince of the members. One that is long ago points to a stuck worker.
	HeldSince time.Time `json:"held_since,omitzero"`

	Acked   uint64 `json:"acked"`   // since it was created
	Dropped uint64 `json:"dropped"` // messages dropped at its limits since it was created

	Members []MemberInfo `json:"members"` // oldest first
}

// MemberInfo describes a member of a durable subscription.
type MemberInfo struct {
	Name    string    `json:"name"`
	PID     int       `json:"pid"`
	Process string    `json:"process"`
	Since   time.Time `json:"since"`
	Unacked int64     `json:"unacked"`
	// HeldSince is when the member received the message that it has held longest, or zero if it
	// holds none. If it holds more than 256 messages, only the 256 oldest may have been considered.
	HeldSince time.Time `json:"held_since,omitzero"`
}

// Info describes the subscription.
func (d *Durable) Info(ctx context.Context) (DurableInfo, error) {
	info, err := d.state().Engine.Info(ctx)
	var heldSince time.Time
	for _, m := range info.Members {
		if heldSince.IsZero() || !m.HeldSince.IsZero() && m.HeldSince.Before(heldSince) {
			heldSince = m.HeldSince
		}
	}
	return DurableInfo{
		Name: info.Name, Created: info.Created, Config: configOf(info.Config),
		Backlog: info.Backlog, Retrying: info.Retrying, Unacked: info.Unacked, Parked: info.Parked,
		Bytes: info.Bytes, Oldest: info.Oldest, HeldSince: heldSince, Acked: info.Acked, Dropped: info.Dropped,
		Members: engine.ConvertAll(info.Members, func(m engine.MemberInfo) MemberInfo { return MemberInfo(m) }),
	}, d.wrap(err)
}

// Purge discards every message that no member holds, parked ones too, and returns
// how many there were.
func (d *Durable) Purge(ctx context.Context) (int, error) {
	n, err := d.state().Engine.Purge(ctx)
	return n, d.wrap(err)
}

// Delete removes the subscription and its messages. Its members get [ErrNotFound],
// even if another of the same name is created.
func (d *Durable) Delete(ctx context.Context) error { return d.wrap(d.state().Engine.Delete(ctx)) }

// parkedPage is how many parked messages are read at a time.
const parkedPage = 256

// Parked yields the parked messages (dead letters), oldest first, each with its last
// error. They are for inspection only: Ack and Nak fail with [ErrNotHeld].
func (d *Durable) Parked(ctx context.Context) iter.Seq2[Delivery, error] {
	return d.ParkedAfter(ctx, 0)
}

// ParkedAfter is Parked for the messages whose ids are greater than id.
func (d *Durable) ParkedAfter(ctx context.Context, id uint64) iter.Seq2[Delivery, error] {
	return func(yield func(Delivery, error) bool) {
		for after := min(id, math.MaxInt64); ; {
			page, err := d.state().Engine.Parked(ctx, after, parkedPage)
			if err != nil {
				yield(Delivery{}, d.wrap(err))
			}
			if len(page) == 0 {
				return
			}
			for _, parked := range page {
				if after = parked.ID; !yield(deliveryOf(parked, engine.HeldDelivery{}), nil) {
					return
				}
			}
		}
	}
}

// Retry sends parked messages again with a new allowance of attempts: those with the
// ids, or all if none is given. It returns how many it sent. If one of the ids is not
// parked it sends none, and fails with [ErrNotFound].
func (d *Durable) Retry(ctx context.Context, ids ...uint64) (int, error) {
	n, err := d.state().Engine.Retry(ctx, slices.Compact(slices.Sorted(slices.Values(ids))))
	return n, d.wrap(err)
}

// DeleteParked discards the parked messages with the ids, and returns how many it discarded. If one
// of the ids is not parked it discards none, and fails with [ErrNotFound].
//
// With no ids it does nothing, unlike [Durable.Retry]: a list that happens to be empty must not
// delete every dead letter.
func (d *Durable) DeleteParked(ctx context.Context, ids ...uint64) (int, error) {
	if len(ids) == 0 {
		return 0, nil
	}
	n, err := d.state().Engine.DeleteParked(ctx, slices.Compact(slices.Sorted(slices.Values(ids))))
	return n, d.wrap(err)
}
