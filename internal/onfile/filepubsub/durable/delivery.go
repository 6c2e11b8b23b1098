package durable

import (
	"bytes"
	"context"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
)

// deliveries collects the messages that one call returns. A body too large to read under the
// write lock is read afterwards, by readLast. It is larger than maxBatchBytes, so its message is
// the last.
type deliveries struct {
	all        []engine.Delivery
	size       uint64
	errorBytes uint64         // of their last errors, which size leaves out
	unread     pendingMessage // the last message, if its body is still to be read
}

func (ds *deliveries) add(dt *Tx, parser *schema.ReplyParser, p *pendingMessage) {
	s := schema.TrailerOf(p.entry)
	ds.size += p.size()
	ds.all = append(ds.all, engine.Delivery{})
	last := &ds.all[len(ds.all)-1]
	last.ID, last.Time, last.Attempt, last.Failures = s.ID, s.Time.Time(), int(p.attempts), int(max(p.failures(), 1)-1)
	if len(p.lastError) > 0 || p.failedAt != 0 {
		last.LastError, last.FailedAt = string(p.lastError), p.failedAt.Time()
		ds.errorBytes += uint64(len(p.lastError))
	}
	var payload []byte
	if p.body.Size > store.MaxLockedRead-maxBatchBytes {
		ds.unread = pendingMessage{entry: bytes.Clone(p.entry), body: p.body}
		return
	} else if !p.body.None() {
		payload = dt.tx.ReadBody(p.body)
	}
	if !parser.ParseStored(&last.Message, &last.Headers, p.entry, payload) {
		dt.tx.Fail(store.Corrupt("message %d of %.60q is not a reply", s.ID, dt.Name))
	}
}

// readLast completes the last delivery, outside the transaction.
func (ds *deliveries) readLast(ctx context.Context, s *store.Store) error {
	if ds.unread.body.None() {
		return nil
	}
	payload, err := s.ReadBody(ctx, ds.unread.body)
	if last := &ds.all[len(ds.all)-1]; err == nil && !new(schema.ReplyParser).ParseStored(&last.Message, &last.Headers, ds.unread.entry, payload) {
		return store.Corrupt("message %d is not a reply", last.ID)
	}
	return err
}
