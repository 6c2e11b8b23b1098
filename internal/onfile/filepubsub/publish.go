package filepubsub

import (
	"context"
	"fmt"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
)

// entryOverhead is about what the journal adds to a channel and a payload.
const entryOverhead = 32

// The largest batch that is published in one transaction. A larger one goes as batch.go says.
const (
	maxPublishMessages = 32 << 10
	maxPublishBytes    = 4 << 20
	// maxPublishWork bounds the updates of lists. A run of messages for the same inboxes takes
	// one for each inbox, and the first message for a list counts as firstUseWork.
	maxPublishWork = 200_000
	firstUseWork   = 25
)

// A batch is the messages of one call, and where their numbers of deliveries go. It is apart
// from the call's publish so that a single message can stay on the stack.
type batch struct {
	messages []engine.Publication
	counts   []int
	bodies   []store.Body // nil, or for each message the body that stands for its payload, if any
}

// A publish is the state of one call of Publish or PublishBatch.
type publish struct {
	staged *store.Pin // the payload of a single message, if it is very large
	lookup lookup
	shard  bool // the channel is a shard channel
	onFull OnFull

	done    bool
	tooWide bool   // the batch has too many recipients for one transaction
	behind  uint64 // a large batch that has to be delivered first
}

// Publish implements [engine.PubSub].
func (e *Engine) Publish(ctx context.Context, channel string, payload []byte) (int, error) {
	if len(payload) <= min(store.MaxInline, e.limits.MaxMessage) && len(channel) <= e.limits.MaxName && !e.needsPlan.Load() {
		if n, done, err := e.store.Deliver(ctx, cachedRoutes{e}, channel, payload, schema.CRLF); done || err != nil {
			return n, err
		}
	}
	return e.Send(ctx, engine.Publication{Channel: channel, Payload: payload})
}

// cachedRoutes is the [store.Router] of the channels whose routes are cached, and lead only to inboxes
// that are known to have room.
type cachedRoutes struct{ *Engine }

func (e cachedRoutes) Route(tx *store.Tx, channel string, size int) (*store.Fanout, []byte, store.Allowance) {
	if r := e.router.cached(tx, channel); r != nil {
		if head := e.plan.headOf(channel, size); r.hasRoom(tx, uint64(len(head)+size+len(schema.CRLF))) {
			return &r.fanout, head, r.allowance
		}
	}
	return nil, nil, store.Allowance{}
}

func (e cachedRoutes) Head(channel string, size int) []byte { return e.plan.headOf(channel, size) }

// Send implements [engine.PubSub].
func (e *Engine) Send(ctx context.Context, m engine.Publication) (int, error) {
	messages, counts, payload := [1]engine.Publication{m}, [1]int{}, m.Payload
	if err := e.checkPublication(&messages[0]); err != nil {
		return 0, err
	}
	p, size := publish{}, len(m.Channel)+len(payload)+len(m.Headers)+entryOverhead
	if len(payload) > store.MaxInline {
		var err error
		if p.staged, err = e.store.Stage(ctx, payload); err != nil {
			return 0, err
		}
		if p.staged != nil {
			defer p.staged.Release()
			size -= len(payload)
		}
	}
	if err := e.publish(ctx, batch{messages: messages[:], counts: counts[:]}, &p, size); err != nil {
		return 0, err
	}
	return counts[0], nil
}

// PublishBatch implements [engine.PubSub].
func (e *Engine) PublishBatch(ctx context.Context, messages []engine.Publication) ([]int, error) {
	size, b, p := 0, batch{messages: messages, counts: make([]int, len(messages))}, publish{}
	for i := range messages {
		if err := e.checkPublication(&messages[i]); err != nil {
			return nil, fmt.Errorf("message %d of the batch: %w", i+1, err)
		}
		size += len(messages[i].Channel) + len(messages[i].Payload) + len(messages[i].Headers) + entryOverhead
	}
	err := store.CheckTransaction(size)
	switch {
	case err != nil:
	case len(messages) == 1:
		b.counts[0], err = e.Send(ctx, messages[0])
	case len(messages) > maxPublishMessages || size > maxPublishBytes:
		err = e.publishLarge(ctx, b)
	default:
		if err = e.publish(ctx, b, &p, size); p.tooWide {
			err = e.publishLarge(ctx, b)
		}
	}
	if err != nil {
		return nil, err
	}
	return b.counts, nil
}

func (e *Engine) checkPublication(p *engine.Publication) error {
	if err := e.limits.CheckName(p.Channel); err != nil {
		return err
	}
	return e.limits.CheckMessage(p.Payload)
}

// publish publishes in one transaction of about size bytes, after whatever that turns out to
// need.
func (e *Engine) publish(ctx context.Context, b batch, p *publish, size int) error {
	for {
		err := e.store.AddPlain(ctx, size, func(tx *store.Tx) error { return e.tryPublish(tx, b, p) })
		if err != nil || p.done || p.tooWide {
			return err
		}
		if err := e.prepareRetry(ctx, p); err != nil {
			return err
		}
	}
}

// prepareRetry does outside the write lock what kept a transaction from publishing.
func (e *Engine) prepareRetry(ctx context.Context, p *publish) error {
	p.lookup.finishMatch()
	if id := p.behind; id != 0 {
		p.behind = 0
		return e.deliverBatch(ctx, id)
	}
	return nil
}

// tryPublish gives each subscriber all of its part of the batch, or none.
func (e *Engine) tryPublish(tx *store.Tx, b batch, p *publish) error {
	plan := &e.plan
	for again := true; again; {
		planned, err := e.planRoutes(tx, b, p)
		if !planned {
			return err
		}
		if p.behind = plan.unfinishedBatch(tx); p.behind != 0 {
			return nil
		}
		if len(plan.durables)+len(plan.logs) > 0 {
			if err := tx.AdmitDurable(); err != nil {
				return err
			}
		}
		if again, err = plan.applyOverflow(tx, p.onFull); err != nil {
			return err
		}
	}
	var next schema.Trailer
	if len(plan.durables) > 0 {
		next = schema.Trailer{ID: tx.NextID(len(b.messages)), Time: plan.durableTx.Now}
	} else if len(plan.logs) > 0 {
		next = schema.Trailer{ID: tx.NextID(len(b.messages)), Time: schema.Now(tx)}
	}
	for i, r := range plan.routes {
		payload, body := b.messages[i].Payload, store.Body{}
		if b.bodies != nil {
			body = b.bodies[i]
		}
		if len(r.targets) > 0 && store.NeedsBody(len(payload), len(r.targets)) {
			payload, body = nil, tx.Body(payload, p.staged)
		}
		plan.send(tx, r, &b.messages[i], payload, body, &next)
		b.counts[i], plan.routes[i] = len(r.targets), nil
	}
	plan.finishDurables(tx)
	plan.finishLogs(tx, next.Time)
	if needed := len(plan.durables)+len(plan.logs) > 0 || len(plan.full) > 0; needed != e.needsPlan.Load() {
		e.needsPlan.Store(needed)
	}
	tx.Count(uint64(len(b.messages)))
	p.done = true
	return nil
}

// planRoutes finds the route of each message, and what each recipient is to get. If it returns
// false, the transaction returns the error, which may be nil.
func (e *Engine) planRoutes(tx *store.Tx, b batch, p *publish) (planned bool, err error) {
	plan, router := &e.plan, &e.router
	if p.shard {
		router = &e.shardRouter
	}
	for {
		version, work := tx.Version(schema.SubscriptionsBucket), 0
		router.begin()
		plan.reset()
		var previous *route
		for i := range b.messages {
			r, err := router.route(tx, b.messages[i].Channel, &p.lookup)
			if err != nil {
				return false, err
			} else if r == nil {
				return false, p.lookup.retry(tx)
			}
			if plan.add(r, &b.messages[i]) {
				work += firstUseWork * len(r.targets)
			} else if r != previous || r.durable {
				work += len(r.targets)
			}
			if b.bodies != nil {
				r.bytes += uint64(schema.BulkSize(int(b.bodies[i].Size)) - schema.BulkSize(0))
			}
			if previous = r; work > maxPublishWork && len(b.messages) > 1 {
				p.tooWide = true
				return false, nil
			}
		}
		if version == tx.Version(schema.SubscriptionsBucket) { // or else a dead subscriber was removed
			plan.sumUp(tx)
			return true, nil
		}
	}
}
