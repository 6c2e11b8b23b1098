package durable

import (
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
)

// The messages that a member takes from the backlog in one call are stored in batches, each one
// row of the bucket unacked, keyed by the id of the last message. No other message of the
// subscription has an id within the batch's range. Acknowledging a whole batch deletes
// that one row. Any other change first splits the batch into a row for each message.

// Limits on a batch, which keep its row under a chunk and a split small. A message that is
// larger, or has a body, is a batch by itself.
const (
	maxRowBytes    = 16 << 10
	maxRowMessages = 256
)

// A batchWriter stores the messages that a member takes from the backlog. It uses the
// Tx's value buffer until flush.
type batchWriter struct {
	dt     *Tx
	member uint64
	count  int
	last   uint64
}

func (w *batchWriter) add(p *pendingMessage) {
	dt := w.dt
	if !p.body.None() {
		w.flush()
		dt.putPending(unackedBucket, dt.rowKey(w.member, p.id()), *p)
		return
	}
	if w.count == maxRowMessages || len(dt.value)+len(p.entry) > maxRowBytes {
		w.flush()
	}
	if w.count == 0 {
		dt.value = dt.value[:0]
	}
	dt.value, w.count, w.last = p.append(dt.value), w.count+1, p.id()
}

func (w *batchWriter) flush() {
	if w.count > 0 {
		w.dt.tx.Put(unackedBucket, w.dt.rowKey(w.member, w.last), w.dt.value)
		w.count = 0
	}
}

// parseBatch appends the messages in a row to dst.
func parseBatch(tx *store.Tx, dst []pendingMessage, row store.Row) []pendingMessage {
	d := store.NewDecoder(row.Value)
	for first := true; first || d.More(); first = false {
		dst = append(dst, pendingMessage{})
		dst[len(dst)-1].read(&d)
	}
	dst[len(dst)-1].body = row.Body
	tx.CheckDecoded(&d, unackedBucket, row.Key)
	return dst
}

// batchAt returns the messages in the member's first unacked row whose last id is at least
// id. The result is valid until the next call.
func (dt *Tx) batchAt(member, id uint64) []pendingMessage {
	key := dt.rowKey(member, id)
	row := dt.tx.Row(unackedBucket, key)
	if row.Value == nil {
		for row = range dt.tx.Rows(unackedBucket, key[:schema.IDDigits+8], key) {
			break
		}
	}
	if row.Value == nil {
		return nil
	}
	dt.batch = parseBatch(dt.tx, dt.batch[:0], row)
	return dt.batch
}

// split gives each message of a batch its own row. The last message's row overwrites the
// batch's.
func (dt *Tx) split(member uint64, batch []pendingMessage) {
	if len(batch) > 1 {
		for _, p := range batch {
			dt.putPending(unackedBucket, dt.rowKey(member, p.id()), p)
		}
	}
}
