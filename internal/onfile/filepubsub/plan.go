package filepubsub

import (
	"fmt"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/durable"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/pubsub"
)

// A plan is the working memory of a publish: where its messages go, and who has no room for
// them. It is reused, so that publishing does not allocate.
type plan struct {
	round    uint64
	routes   []*route // one for each message
	distinct []*route

	recipients []*recipient
	durables   []*recipient
	logs       []*recipient // which always have room
	full       []*recipient // plain subscribers that have no room for their part
	refuser    *recipient   // that the last pubsub.ErrFull was about

	durableTx durable.Tx

	// head and tail go before and after a payload. head is for headSize bytes on the channel
	// that is at headChannel in it.
	head, tail  []byte
	headChannel []byte
	headSize    int
}

func (p *plan) reset() {
	p.round++
	p.routes, p.distinct, p.recipients, p.durables, p.full = p.routes[:0], p.distinct[:0], p.recipients[:0], p.durables[:0], p.full[:0]
	p.logs = p.logs[:0]
}

// add adds a message, and reports whether it is the first on its route.
func (p *plan) add(r *route, m *engine.Publication) (first bool) {
	if first = r.round != p.round; first {
		r.round, r.messages, r.bytes = p.round, 0, 0
		p.distinct = append(p.distinct, r)
	}
	r.messages, r.bytes, p.routes = r.messages+1, r.bytes+r.entrySize(m), append(p.routes, r)
	return first
}

// entrySize returns the size of a message in an inbox, without its prefix.
func (r *route) entrySize(m *engine.Publication) uint64 {
	size := schema.BulkSize(len(m.Channel)) + schema.BulkSize(len(m.Payload))
	if r.durable {
		size += schema.AttributesSize(m) + schema.TrailerSize
	}
	return uint64(size)
}

// sumUp works out what each recipient needs.
func (p *plan) sumUp(tx *store.Tx) {
	for _, r := range p.distinct {
		for i, list := range tx.Lists(&r.fanout) {
			p.need(r.targets[i].to, list, r.bytes+r.messages*uint64(len(r.targets[i].prefix)))
		}
	}
}

// need adds to the bytes that a recipient's list needs room for.
func (p *plan) need(to *recipient, list *store.List, bytes uint64) {
	if to.round != p.round {
		to.round, to.need, to.full = p.round, 0, false
		if p.recipients = append(p.recipients, to); to.IsLog {
			p.logs = append(p.logs, to)
		} else if to.Durable {
			p.durables = append(p.durables, to)
		}
	}
	if to.need += bytes; !to.full && !to.Durable && !list.Fits(to.need, to.Limit) {
		to.full, p.full = true, append(p.full, to)
	}
}

// unfinishedBatch returns a large batch that some recipient has not got all of yet, or 0.
func (p *plan) unfinishedBatch(tx *store.Tx) uint64 {
	for _, to := range p.recipients {
		if to.Batch != 0 && to.AwaitsBatch(tx) {
			return to.Batch
		}
	}
	return 0
}

// applyOverflow applies the overflow policy of each full recipient. again is true if it cut off
// a subscriber, and the publish must then be planned again. The error may come from Tx.Wait,
// which makes the store wait and rerun the transaction.
func (p *plan) applyOverflow(tx *store.Tx, onFull OnFull) (again bool, err error) {
	// Refuse and Block come first, so that no subscriber is cut off or loses messages for a
	// publish that does not happen.
	var blocked *recipient
	for _, to := range p.durables {
		switch to.full = !p.durableTx.Open(tx, to.Record).Admits(to.need); {
		case !to.full || onFull == Exceed:
		case to.Overflow == engine.Refuse, to.Overflow == engine.Block && onFull == Fail:
			return false, p.refuse(to)
		case to.Overflow == engine.Block:
			blocked = to
		}
	}
	if blocked != nil {
		return false, tx.Wait(store.Wait{Event: blocked.RoomEvent()})
	}
	for _, to := range p.full {
		if list, limit := tx.List(to.Inbox()), max(to.Limit, to.need); to.Overflow == engine.Block && onFull != Exceed && !list.Fits(to.need, limit) {
			if onFull == Fail {
				return false, p.refuse(to)
			}
			return false, tx.WaitForRoom(list, to.need, limit)
		}
	}
	for _, to := range p.full {
		switch list := tx.List(to.Inbox()); {
		case to.Overflow == engine.DropOldest:
			tx.KeepNewest(list, to.Limit)
		case to.Overflow == engine.CutOff, onFull == Exceed && !list.Fits(to.need, store.MaxInbox):
			cutOff(tx, *to.Record)
			again = true
		}
	}
	return again, nil
}

// refuse returns the error of a publish that a recipient has no room for.
func (p *plan) refuse(to *recipient) error {
	p.refuser = to
	return fmt.Errorf("%w: %.100q", pubsub.ErrFull, to.Name)
}

// cutOff ends a subscriber's subscriptions. Rows of them that this leaves count for nothing,
// and go when the subscriber does.
func cutOff(tx *store.Tx, r schema.Record) {
	tx.CountCutOff()
	r.CutOff = true
	r.Put(tx)
	schema.RemoveSubscriptions(tx, r.ID)
	tx.FanOut(tx.NewFanout([]store.Target{{List: r.Inbox()}}), []byte(schema.OverflowReply))
}

// send appends a message to the targets of a route. Its payload is either payload or body. If
// the route is durable it gets its attributes and the trailer next, which moves on.
func (p *plan) send(tx *store.Tx, r *route, m *engine.Publication, payload []byte, body store.Body, next *schema.Trailer) {
	head, tail := p.headOf(m.Channel, len(payload)+int(body.Size)), schema.CRLF
	if r.durable {
		p.tail = next.Append(schema.AppendAttributes(append(p.tail[:0], schema.CRLF...), m))
		tail = p.tail
		next.ID++
	}
	tx.FanOutWith(&r.fanout, body, head, payload, tail)
}

// headOf returns what goes before a payload of size bytes in a reply. It is valid until the next call.
func (p *plan) headOf(channel string, size int) []byte {
	if size != p.headSize || string(p.headChannel) != channel || p.head == nil {
		p.head = schema.AppendLength(p.head[:0], len(channel))
		at := len(p.head)
		p.head = schema.AppendLength(append(append(p.head, channel...), '\r', '\n'), size)
		p.headChannel, p.headSize = p.head[at:][:len(channel)], size
	}
	return p.head
}

// finishDurables wakes members of the durable recipients, and sheds what is past their limits.
func (p *plan) finishDurables(tx *store.Tx) {
	for _, to := range p.durables {
		if tx.NotifyOne(to.WorkEvent()); to.full {
			p.durableTx.Open(tx, to.Record).TrimToLimit()
			p.durableTx.Save()
		}
	}
}

// finishLogs wakes the followers of the logs, and trims what is past their limits.
func (p *plan) finishLogs(tx *store.Tx, now schema.Nanos) {
	for _, to := range p.logs {
		tx.Notify(to.WorkEvent())
		durable.OpenLog(tx, to.Record, now).Trim()
	}
}
