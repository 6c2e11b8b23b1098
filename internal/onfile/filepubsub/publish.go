package filepubsub

import (
	"context"
	"fmt"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// A plan is the working memory of a publish. It is reused, so that publishing does not
// allocate.
type plan struct {
	round       uint64
	routes      []*route
	full        []fullInbox
	durables    []*recipient
	durableTx   durableTx
	length, end [24]byte
}

// A fullInbox is an inbox that has no room for its part of a publish.
type fullInbox struct {
	to   *recipient
	list *store.List
}

// entryOverhead is about what the journal adds to a channel and a payload.
const entryOverhead = 32

// Publish implements [engine.PubSub].
func (e *Engine) Publish(ctx context.Context, channel string, payload []byte) (int, error) {
	batch, counts := [1]engine.Publication{{Channel: channel, Payload: payload}}, [1]int{}
	if err := e.checkPublication(&batch[0]); err != nil {
		return 0, err
	}
	err := e.store.Add(ctx, len(channel)+len(payload)+entryOverhead, func(tx *store.Tx) error {
		return e.publish(tx, batch[:], counts[:])
	})
	if err != nil {
		return 0, err
	}
	return counts[0], nil
}

// PublishBatch implements [engine.PubSub].
func (e *Engine) PublishBatch(ctx context.Context, batch []engine.Publication) ([]int, error) {
	size, counts := 0, make([]int, len(batch))
	for i := range batch {
		if err := e.checkPublication(&batch[i]); err != nil {
			return nil, fmt.Errorf("message %d of the batch: %w", i+1, err)
		}
		size += len(batch[i].Channel) + len(batch[i].Payload) + entryOverhead
	}
	if err := store.CheckTransaction(size); err != nil {
		return nil, err
	}
	err := e.store.Add(ctx, size, func(tx *store.Tx) error { return e.publish(tx, batch, counts) })
	if err != nil {
		return nil, err
	}
	return counts, nil
}

func (e *Engine) checkPublication(p *engine.Publication) error {
	if err := e.limits.CheckName(p.Channel); err != nil {
		return err
	}
	return e.limits.CheckMessage(p.Payload)
}

// publish gives each subscriber all of its part of the batch, or none.
func (e *Engine) publish(tx *store.Tx, batch []engine.Publication, counts []int) error {
	p := &e.plan
	for routesValid := false; !routesValid; {
		version := tx.Version(subscriptionsBucket)
		if err := e.planRoutes(tx, batch); err != nil {
			return err
		}
		if version != tx.Version(subscriptionsBucket) { // a dead subscriber was removed, so the routes are stale
			continue
		}
		var err error
		if routesValid, err = p.applyOverflow(tx); err != nil {
			return err
		}
	}
	var next trailer
	if len(p.durables) > 0 {
		next = trailer{id: tx.NextID(len(batch)), time: p.durableTx.now}
	}
	for i, r := range p.routes {
		end := crlf
		if r.durable {
			end = next.append(append(p.end[:0], crlf...))
			next.id++
		}
		tx.FanOut(r.fanout, r.header, appendLength(p.length[:0], len(batch[i].Payload)), batch[i].Payload, end)
		counts[i], p.routes[i] = len(r.targets), nil
	}
	for _, to := range p.durables {
		if tx.NotifyOne(to.workEvent()); to.full {
			p.durableTx.open(tx, to.record).trimToLimit()
			p.durableTx.save()
		}
	}
	tx.Count(uint64(len(batch)))
	return nil
}

// planRoutes finds the route of each message, and the inboxes that would overflow.
func (e *Engine) planRoutes(tx *store.Tx, batch []engine.Publication) error {
	p := &e.plan
	p.round, p.routes, p.full, p.durables = p.round+1, p.routes[:0], p.full[:0], p.durables[:0]
	for i := range batch {
		r, err := e.router.route(tx, batch[i].Channel)
		if err != nil {
			return err
		}
		p.routes = append(p.routes, r)
		size := len(batch[i].Payload)
		body := uint64(len(r.header) + len(appendLength(p.length[:0], size)) + size + len(crlf))
		if r.durable {
			body += trailerSize
		}
		for j, list := range tx.Lists(r.fanout) {
			to := r.targets[j].to
			if to.round != p.round {
				if to.round, to.need, to.full = p.round, 0, false; to.durable {
					p.durables = append(p.durables, to)
				}
			}
			if to.need += r.targets[j].prefix + body; !to.full && !to.durable && !list.Fits(to.need, to.limit) {
				to.full, p.full = true, append(p.full, fullInbox{to, list})
			}
		}
	}
	return nil
}

// applyOverflow applies the overflow policy of each full recipient. routesValid is false
// if it cut off a subscriber, and the publish must then be planned again. The error may
// come from Tx.Wait, which makes the store wait and rerun the transaction.
func (p *plan) applyOverflow(tx *store.Tx) (routesValid bool, err error) {
	// Refuse and Block come first, so that no subscriber is cut off or loses messages for a
	// publish that does not happen.
	var blocked *recipient
	for _, to := range p.durables {
		switch to.full = !p.durableTx.open(tx, to.record).admits(to.need); {
		case to.full && to.overflow == engine.Refuse:
			return false, fmt.Errorf("%w: %.100q", pubsub.ErrFull, to.name)
		case to.full && to.overflow == engine.Block:
			blocked = to
		}
	}
	if blocked != nil {
		return false, tx.Wait(store.Wait{Event: blocked.roomEvent()})
	}
	for _, f := range p.full {
		if f.to.overflow == engine.Block && !f.list.Fits(f.to.need, max(f.to.limit, f.to.need)) {
			return false, tx.WaitForRoom(f.list, f.to.need, max(f.to.limit, f.to.need))
		}
	}
	routesValid = true
	for _, f := range p.full {
		switch f.to.overflow {
		case engine.CutOff:
			cutOff(tx, *f.to.record)
			routesValid = false
		case engine.DropOldest:
			tx.KeepNewest(f.list, f.to.limit)
		}
	}
	return routesValid, nil
}

func cutOff(tx *store.Tx, r record) {
	r.cutOff = true
	r.put(tx)
	unsubscribeAll(tx, r.id)
	tx.FanOut(tx.NewFanout([]store.Target{{List: r.inbox()}}), []byte(overflowReply))
}
