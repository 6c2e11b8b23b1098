package filepubsub

import "github.com/rlitego/rlite-go/internal/store"

// What a member fetches from the backlog at once is one row of the bucket unacked:
// a batch of pendingMessages, under the id of the last. No other message of the subscription
// has an id within its range. A batch is acknowledged whole at the cost of one row,
// and anything else first splits it into a row for each pendingMessage.

// parseBatch returns the pendingMessages of a row, appended to dst.
func parseBatch(tx *store.Tx, dst []pendingMessage, key, value []byte) []pendingMessage {
	d := store.NewDecoder(value)
	for first := true; first || d.More(); first = false {
		dst = append(dst, readPending(&d))
	}
	tx.CheckDecoded(&d, unackedBucket, key)
	return dst
}

// batchAt returns the member's first row that ends at or after a message. The
// pendingMessages are valid until the next call.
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

// split gives each pendingMessage of a batch a row of its own. The last replaces the batch.
func (dt *durableTx) split(member uint64, batch []pendingMessage) {
	if len(batch) > 1 {
		for _, p := range batch {
			dt.putPending(unackedBucket, dt.rowKey(member, p.id()), p)
		}
	}
}

// held returns all that a member holds, each pendingMessage now in a row of its own.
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
