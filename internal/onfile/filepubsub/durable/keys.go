package durable

import (
	"bytes"
	"encoding/binary"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
)

// Order by key. Publishers know nothing of it. A member that finds a message at the front of the
// backlog whose key is busy moves the message to the bucket blocked, and goes on with the next.
//
// A busy key has one head, which a member holds, or which waits for a retry, or is ready. The key's
// other messages are in line behind the head. When the head is acknowledged, parked or dropped, the
// first in line becomes ready. It stays in blocked until a member takes it, so that an
// acknowledgement copies no payload.
//
//	keys.held    id key                      -> nothing; a member holds the key's head
//	keys.lines   prefix field(key)           -> a line, unless it is the zero line
//	             prefix field(key) message   -> nothing; the message is in line
//	keys.ready   prefix message              -> nothing
//
// A purge discards the last two, and leaves the held keys busy. The methods here do nothing for the
// empty key.
const (
	heldKeysBucket store.Bucket = "keys.held"
	linesBucket    store.Bucket = "keys.lines"
	readyBucket    store.Bucket = "keys.ready"
)

// key returns the message's key, which points into its entry, or nothing.
func (p *pendingMessage) key() []byte {
	var r schema.Reply
	if !r.Split(nil, p.entry, int(p.body.Size)) || len(r.Trailer) <= schema.TrailerSize {
		return nil
	}
	key, _ := engine.CutKey(schema.RawHeadersIn(r.Trailer[:len(r.Trailer)-schema.TrailerSize]))
	return key
}

// A line describes the messages of one key that no member holds.
type line struct {
	headWaits bool   // the head is retrying or ready
	length    uint64 // the number of messages behind the head
	from      uint64 // none of those has a lower id; a scan from here meets no deleted rows
}

// heldKey and lineKey are like rowKey.
func (dt *Tx) heldKey(key []byte) []byte {
	dt.key = append(dt.rowKey(), key...)
	return dt.key
}

func (dt *Tx) lineKey(key []byte, message ...uint64) []byte {
	dt.key = appendRowKey(store.AppendField(dt.waitingKey(), key), "", message...)
	return dt.key
}

func (dt *Tx) line(key []byte) line {
	if dt.retrying+dt.blocked == 0 {
		return line{}
	}
	return dt.storedLine(key)
}

// storedLine is line for a caller that has changed the counters already.
func (dt *Tx) storedLine(key []byte) line {
	value := dt.tx.Get(linesBucket, dt.lineKey(key))
	if value == nil {
		return line{}
	}
	d := store.NewDecoder(value)
	l := line{headWaits: d.Uint() != 0, length: d.Uint(), from: d.Uint()}
	dt.tx.CheckDecoded(&d, linesBucket, dt.key)
	return l
}

func (dt *Tx) storeLine(key []byte, l line) {
	if !l.headWaits && l.length == 0 {
		dt.tx.Delete(linesBucket, dt.lineKey(key))
		return
	}
	var value [24]byte
	dt.tx.Put(linesBucket, dt.lineKey(key), store.AppendUints(value[:0], schema.Flag(l.headWaits), l.length, l.from))
}

func (dt *Tx) keyIsBusy(key []byte) bool {
	return len(key) > 0 && (dt.tx.Get(heldKeysBucket, dt.heldKey(key)) != nil || dt.line(key).headWaits)
}

// holdsKeys reports whether any member holds a message that has a key.
func (dt *Tx) holdsKeys() bool {
	first, _ := dt.tx.First(heldKeysBucket, dt.rowKey())
	return first != nil
}

// holdKey notes that a member has taken the key's head.
func (dt *Tx) holdKey(key []byte) {
	if len(key) > 0 {
		dt.tx.Put(heldKeysBucket, dt.heldKey(key), nil)
	}
}

func (dt *Tx) setHeadWaits(key []byte, waits bool) {
	if len(key) > 0 {
		l := dt.storedLine(key)
		l.headWaits = waits
		dt.storeLine(key, l)
	}
}

// keepKeyForRetry notes that the key's head has gone from a member to the retrying.
func (dt *Tx) keepKeyForRetry(key []byte) {
	if len(key) > 0 {
		dt.tx.Delete(heldKeysBucket, dt.heldKey(key))
		dt.setHeadWaits(key, true)
	}
}

// finishKey notes that a member has acknowledged or parked the key's head.
func (dt *Tx) finishKey(key []byte) {
	if len(key) == 0 {
		return
	}
	dt.tx.Delete(heldKeysBucket, dt.heldKey(key))
	if l := dt.line(key); l.length > 0 {
		dt.advanceLine(key, l)
	} else if dt.tx.DiskFull() { // a member may have been unable to set the key's next message aside
		dt.tx.NotifyOne(dt.WorkEvent())
	}
}

// advanceLine makes the first message in line ready, in place of a head that is gone.
func (dt *Tx) advanceLine(key []byte, l line) {
	if l.headWaits = l.length > 0; l.headWaits {
		from := bytes.Clone(dt.lineKey(key, l.from))
		var first []byte
		for first = range dt.tx.ScanFrom(linesBucket, from[:len(from)-8], from) {
			break
		}
		if len(first) != len(from) {
			dt.tx.Fail(store.Corrupt("%.60q lacks a message that waits for the key %.60q", dt.Name, key))
		}
		id := binary.BigEndian.Uint64(first[len(first)-8:])
		dt.tx.Delete(linesBucket, dt.lineKey(key, id))
		dt.tx.Put(readyBucket, dt.waitingKey(id), nil)
		l.length, l.from, dt.ready = l.length-1, id+1, dt.ready+1
		dt.tx.NotifyOne(dt.WorkEvent())
	}
	dt.storeLine(key, l)
}

// block puts a message in line for its key, which is busy.
func (dt *Tx) block(key []byte, p pendingMessage) {
	l := dt.line(key)
	if l.length == 0 || p.id() < l.from {
		l.from = p.id()
	}
	l.length++
	dt.storeLine(key, l)
	dt.tx.Put(linesBucket, dt.lineKey(key, p.id()), nil)
	dt.addWaiting(blockedBucket, 0, p)
}

// unready deletes a message's row in keys.ready.
func (dt *Tx) unready(id uint64) {
	dt.tx.Delete(readyBucket, dt.waitingKey(id))
	dt.ready--
}

// leaveLine notes that a message has been dropped from one of waitingBuckets.
func (dt *Tx) leaveLine(bucket store.Bucket, p pendingMessage) {
	key := p.key()
	if len(key) == 0 || bucket == parkedBucket {
		return
	}
	switch l := dt.storedLine(key); {
	case bucket == retryingBucket:
		dt.advanceLine(key, l)
	case dt.tx.Get(readyBucket, dt.waitingKey(p.id())) != nil:
		dt.unready(p.id())
		dt.advanceLine(key, l)
	default:
		dt.tx.Delete(linesBucket, dt.lineKey(key, p.id()))
		l.length--
		dt.storeLine(key, l)
	}
}

// undelivered returns the length of the backlog as users see it, with the blocked messages.
func (dt *Tx) undelivered() uint64 { return dt.backlogLen() + dt.blocked }

// oldestUndelivered returns when the first of those was published, if any.
func (dt *Tx) oldestUndelivered() schema.Nanos {
	if dt.blocked > 0 {
		for _, p := range dt.waiting(blockedBucket, 0) {
			return schema.TrailerOf(p.entry).Time
		}
	}
	return dt.oldest()
}
