package filepubsub

import "github.com/rlitego/rlite-go/internal/store"

// The messages that a member takes from the backlog in one call are stored as a batch: one
// row of the bucket unacked, keyed by the id of the last message. No other message of the
// subscription has an id within the batch's range. Acknowledging a whole batch deletes
// that one row. Any other change first splits the batch into a row for each message.

// parseBatch appends the messages in a row to dst.
func parseBatch(tx *store.Tx, dst []pendingMessage, key, value []byte) []pendingMessage {
	d := store.NewDecoder(value)
	for first := true; first || d.More(); first = false {
		dst = append(dst, readPending(&d))
	}
	tx.CheckDecoded(&d, unackedBucket, key)
	return dst
}

// batchAt returns the messages in the member's first unacked row whose last id is at least
// id. The result is valid until the next call.
func (dt *durableTx) batchAt(member, id uint64) []pendingMessage {
	key := dt.rowKey(member, id)
	value := dt.tx.Get(unackedBucket, key)
	if value == nil {
		for key, value = range dt.tx.ScanFrom(unackedBucket, key[:idDigits+8], key) {
			break
		}
	}
	if value == nil {
		return nil
	}
	dt.batch = parseBatch(dt.tx, dt.batch[:0], key, value)
	return dt.batch
}

// split gives each message of a batch its own row. The last message's row overwrites the
// batch's.
func (dt *durableTx) split(member uint64, batch []pendingMessage) {
	if len(batch) > 1 {
		for _, p := range batch {
			dt.putPending(unackedBucket, dt.rowKey(member, p.id()), p)
		}
	}
}

// splitUnacked splits every batch of a member, and returns all its unacknowledged
// messages.
func (dt *durableTx) splitUnacked(member uint64) (all []pendingMessage) {
	var batches [][]pendingMessage
	for key, value := range dt.tx.Scan(unackedBucket, rowKey(dt.id, member)) {
		batches = append(batches, parseBatch(dt.tx, nil, key, value))
	}
	for _, batch := range batches {
		dt.split(member, batch)
		all = append(all, batch...)
	}
	return all
}
