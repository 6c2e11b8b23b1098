package durable

import (
	"bytes"
	"encoding/binary"
	"iter"

	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
)

// A durable subscription is a subscriber in the buckets of package schema, whose list (the
// backlog) holds the messages not yet delivered. A delivery moves a message from the
// backlog into a row of the buckets below, and from row to row until it is acknowledged.
// So a message is always in exactly one place.
//
//	durables    field(name)               -> id
//	members     id                        -> its counters
//	            id member                 -> a member's record
//	unacked     id member message         -> a pendingMessage, or a batch of them
//	retrying    prefix due message        -> a pendingMessage
//	parked      prefix message            -> a pendingMessage
//	blocked     prefix message            -> a pendingMessage that waits for its key (keys.go)
//	changes     id                        -> a change of names in progress
//
// prefix is the id until the first purge: see [Tx.waitingKey].
// member, message and due are big-endian 64-bit numbers. due is 0 for "at once".
const (
	durablesBucket store.Bucket = "durables"
	membersBucket  store.Bucket = "members"
	unackedBucket  store.Bucket = "unacked"
	retryingBucket store.Bucket = "retrying"
	parkedBucket   store.Bucket = "parked"
	blockedBucket  store.Bucket = "blocked"
	changesBucket  store.Bucket = "changes"
)

// rowKey returns id followed by numbers.
func rowKey(id string, numbers ...uint64) []byte {
	return appendRowKey(make([]byte, 0, schema.IDDigits+8*len(numbers)), id, numbers...)
}

func appendRowKey(dst []byte, id string, numbers ...uint64) []byte {
	dst = append(dst, id...)
	for _, n := range numbers {
		dst = binary.BigEndian.AppendUint64(dst, n)
	}
	return dst
}

// keyNumber returns the first of the numbers in a row's key, or 0.
func keyNumber(key []byte) uint64 {
	if len(key) < schema.IDDigits+8 {
		return 0
	}
	return binary.BigEndian.Uint64(key[schema.IDDigits:])
}

// A pendingMessage has left the backlog and is not yet acknowledged: it is unacked,
// retrying, parked or blocked.
type pendingMessage struct {
	attempts  uint64       // deliveries so far; never reset, so id and attempts identify a delivery
	uncounted uint64       // attempts that do not count toward MaxAttempts
	deadline  schema.Nanos // for the acknowledgement; 0 unless a member holds the message
	entry     []byte       // a reply and its trailer
	body      store.Body   // the payload, if entry lacks it; the message is then alone in its row

	received  schema.Nanos // when its member got it; 0 unless a member holds the message
	shared    uint64       // failures that it has shared with other messages since its last Nak
	closes    uint64       // how often a member has been closed with it in hand
	failedAt  schema.Nanos
	lastError []byte
}

func (p *pendingMessage) size() uint64 { return uint64(len(p.entry)) + uint64(p.body.Size) }

func (p *pendingMessage) id() uint64 { return schema.TrailerOf(p.entry).ID }

// failures returns the attempts that count toward MaxAttempts, with the one in progress.
func (p *pendingMessage) failures() uint64 { return p.attempts - p.uncounted }

// append starts with a 0, where format 1 has the attempts, which are never 0 there.
func (p *pendingMessage) append(dst []byte) []byte {
	dst = store.AppendField(store.AppendUints(dst, 0, p.attempts, p.uncounted, uint64(p.deadline)), p.entry)
	return store.AppendField(store.AppendUints(dst, uint64(p.received), p.shared, p.closes, uint64(p.failedAt)), p.lastError)
}

func parsePending(tx *store.Tx, bucket store.Bucket, row store.Row) pendingMessage {
	d := store.NewDecoder(row.Value)
	p := pendingMessage{body: row.Body}
	p.read(&d)
	tx.CheckDecoded(&d, bucket, row.Key)
	return p
}

// read decodes the stored fields into p, in which they are zero.
func (p *pendingMessage) read(d *store.Decoder) {
	if attempts := d.Uint(); attempts != 0 { // format 1
		p.attempts, p.uncounted, p.deadline, p.entry = attempts, d.Uint(), schema.Nanos(d.Uint()), d.Field()
		return
	}
	p.attempts, p.uncounted, p.deadline, p.entry = d.Uint(), d.Uint(), schema.Nanos(d.Uint()), d.Field()
	p.received, p.shared, p.closes, p.failedAt, p.lastError = schema.Nanos(d.Uint()), d.Uint(), d.Uint(), schema.Nanos(d.Uint()), d.Field()
}

// waiting yields the keys and messages of retrying, parked or blocked, from the key whose first number
// is from.
func (dt *Tx) waiting(bucket store.Bucket, from uint64) iter.Seq2[[]byte, pendingMessage] {
	return func(yield func([]byte, pendingMessage) bool) {
		start := bytes.Clone(dt.waitingKey(from))
		for row := range dt.tx.Rows(bucket, start[:schema.IDDigits], start) {
			if !yield(row.Key, parsePending(dt.tx, bucket, row)) {
				return
			}
		}
	}
}

// counters are the figures of a subscription that seldom change.
type counters struct {
	retrying, parked uint64
	blocked, ready   uint64 // ready counts those of the blocked whose turn has come
	bytes            uint64 // size of the retrying, parked and blocked messages
	dropped          uint64
	unreported       uint64 // dropped messages that no member has reported yet
	acked            uint64 // messages acknowledged by members that have left
	generation       uint64 // of the keys that waitingKey makes; a purge starts a new one
	revision         uint64 // counts the changes of settings
	shedding         bool   // messages are still to be dropped to get within the limit
	replaying        bool   // the backlog starts with history from a log
}

func getCounters(tx *store.Tx, key []byte) counters {
	d := store.NewDecoder(tx.Get(membersBucket, key))
	c := counters{retrying: d.Uint(), parked: d.Uint(), bytes: d.Uint(), dropped: d.Uint(), unreported: d.Uint(), acked: d.Uint()}
	if d.More() { // format 1 ends before these
		c.generation, c.revision, c.shedding = d.Uint(), d.Uint(), d.Uint() != 0
		if c.replaying = d.More() && d.Uint() != 0; d.More() {
			c.blocked, c.ready = d.Uint(), d.Uint()
		}
	}
	tx.CheckDecoded(&d, membersBucket, key)
	return c
}

func (c counters) appendCounters(dst []byte) []byte {
	return store.AppendUints(dst, c.retrying, c.parked, c.bytes, c.dropped, c.unreported, c.acked, c.generation, c.revision, schema.Flag(c.shedding), schema.Flag(c.replaying), c.blocked, c.ready)
}

// A memberState says whether a member is still there. The row of one that is not lasts until
// all its messages have been released.
type memberState uint8

const (
	memberActive memberState = iota
	memberClosed
	memberDied
	memberPanicked // it was closed during a panic
)

// A memberRow is a member's record.
type memberRow struct {
	number   uint64
	owner    store.Owner
	unacked  uint64
	bytes    uint64 // size of the unacknowledged messages
	acked    uint64
	deadline schema.Nanos // no later than the earliest deadline of its deliveries
	since    schema.Nanos
	name     []byte
	process  []byte
	state    memberState

	several   bool // it held more than one message after its last receive or settlement
	isolating bool // its last delivery was a suspect that it must hold alone
}

// subtract accounts for a message that the member no longer holds.
func (m *memberRow) subtract(p *pendingMessage) {
	m.unacked, m.bytes = m.unacked-1, m.bytes-p.size()
}

func parseMember(tx *store.Tx, key, value []byte) memberRow {
	d := store.NewDecoder(value)
	m := memberRow{
		number: keyNumber(key), owner: store.Owner(d.Uint()), unacked: d.Uint(), bytes: d.Uint(), acked: d.Uint(),
		deadline: schema.Nanos(d.Uint()), since: schema.Nanos(d.Uint()), name: d.Field(), process: d.Field(),
	}
	if m.several = m.unacked > 1; d.More() { // format 1 ends before these
		if m.state = memberState(d.Uint()); d.More() {
			m.several, m.isolating = d.Uint() != 0, d.Uint() != 0
		}
	}
	tx.CheckDecoded(&d, membersBucket, key)
	return m
}

func (m *memberRow) append(dst []byte) []byte {
	dst = store.AppendUints(dst, uint64(m.owner), m.unacked, m.bytes, m.acked, uint64(m.deadline), uint64(m.since))
	return store.AppendUints(store.AppendField(store.AppendField(dst, m.name), m.process), uint64(m.state), schema.Flag(m.several), schema.Flag(m.isolating))
}

// members yields a subscription's members whose numbers are at least from.
func members(tx *store.Tx, id string, from uint64) iter.Seq[memberRow] {
	return func(yield func(memberRow) bool) {
		for key, value := range tx.ScanFrom(membersBucket, rowKey(id), rowKey(id, from)) {
			if !yield(parseMember(tx, key, value)) {
				return
			}
		}
	}
}

// durableRecords yields the record of each durable subscription.
func durableRecords(tx *store.Tx) iter.Seq[*schema.Record] {
	return func(yield func(*schema.Record) bool) {
		for _, id := range tx.Scan(durablesBucket, nil) {
			r, err := schema.GetRecord(tx, string(id))
			if tx.Fail(err); !yield(r) {
				return
			}
		}
	}
}
