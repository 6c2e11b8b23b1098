// Package schema has what plain subscribers, durable subscriptions and logs all store in a database
// file: their records and names (rows.go), and the entries of their lists (reply.go).
package schema

import (
	"bytes"
	"encoding/binary"
	"iter"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// The buckets, where id is a subscriber's 40 hex digits:
//
//	subscribers    field(channel) id   -> nothing
//	psubscribers   field(pattern) id   -> nothing
//	ssubscribers   field(shard channel) id -> nothing
//	subscriptions  id                  -> its record
//	               id 'c' channel      -> nothing
//	               id 'p' pattern      -> nothing
//	               id 's' shard channel -> nothing
//	messages       the list id         -> its inbox
//	logs.entries   the list id         -> its entries, if it is a log
//	batches        see batch.go in filepubsub
const (
	SubscribersBucket   store.Bucket = "subscribers"
	PsubscribersBucket  store.Bucket = "psubscribers"
	ssubscribersBucket  store.Bucket = "ssubscribers"
	SubscriptionsBucket store.Bucket = "subscriptions"
	MessagesBucket      store.Bucket = "messages"
	LogEntriesBucket    store.Bucket = "logs.entries"
	BatchesBucket       store.Bucket = "batches"
)

// IDDigits is the length of a subscriber's id.
const IDDigits = 40

// Kinds are the kinds of subscription.
var Kinds = [...]engine.Kind{engine.KindMessage, engine.KindPMessage, engine.KindSMessage}

// KindLetters has the letter of each kind in the keys of subscriptions.
const KindLetters = "cps"

// TopicBucket returns the bucket that has the subscribers of each name of a kind.
func TopicBucket(k engine.Kind) store.Bucket {
	return [...]store.Bucket{SubscribersBucket, PsubscribersBucket, ssubscribersBucket}[k]
}

// TopicKey is a key of TopicBucket(kind), or with no id the prefix for a name.
func TopicKey(name, id string) []byte { return append(store.AppendField(nil, name), id...) }

// ParseTopicKey is the inverse of [TopicKey].
func ParseTopicKey(key []byte) (name, id string) {
	d := store.NewDecoder(key)
	return string(d.Field()), string(d.Rest())
}

// SubscriptionKey is a key of the bucket subscriptions.
func SubscriptionKey(id string, kind engine.Kind, name string) []byte {
	return append(append([]byte(id), KindLetters[kind]), name...)
}

// A Record describes a subscriber: a plain one, a durable subscription or a log.
type Record struct {
	ID       string
	Durable  bool // also set for a log
	IsLog    bool
	Limit    uint64
	Overflow engine.Overflow
	Since    time.Time
	Name     string
	Batch    uint64 // the last large batch that it was a recipient of, or 0: see batch.go in filepubsub

	// Of a plain subscriber:
	Addr    store.Address
	CutOff  bool
	PID     int
	Process string

	// Of a durable subscription or a log:
	MaxAge      time.Duration
	MaxAttempts uint64
	Log         string      // the id of the log that the subscription was created from, if any
	Event       store.Event // derived from id
	headSeq     uint64      // caches a position in the backlog
	headTime    Nanos       // when the message at headSeq was published, or 0 if unknown

	// Of a log, whose limit is 0 for none:
	MaxEntries uint64
	Floor      uint64 // this many entries are gone, whatever the limits have become since
	Replays    uint64 // how many durable subscriptions have been created from it
	Replayed   bool   // one of them still has history in it: see durable/log_history.go
}

// A record's row starts with one of these.
const plainRecord, durableRecord, logRecord = 1, 2, 3

// EventOf returns the first of the two events of a durable subscription or a log.
func EventOf(id string) store.Event { return store.EventOf("durable", id) }

// Inbox names the list to which the subscriber's messages are appended.
func (r *Record) Inbox() store.ListName {
	if r.IsLog {
		return LogList(r.ID)
	} else if r.Durable {
		return store.ListName{Bucket: MessagesBucket, Key: r.ID}
	}
	return r.Addr.Inbox(MessagesBucket)
}

// Put writes the record.
func (r *Record) Put(tx *store.Tx) {
	value := store.AppendField(store.AppendUints([]byte{plainRecord}, r.Limit, uint64(r.Overflow), uint64(r.Since.UnixNano())), r.Name)
	if r.IsLog {
		value[0] = logRecord
		value = store.AppendUints(value, uint64(r.MaxAge), r.MaxEntries, r.Floor, r.Replays, Flag(r.Replayed))
	} else if r.Durable {
		value[0] = durableRecord
		value = store.AppendUints(value, uint64(r.MaxAge), r.MaxAttempts)
	} else {
		value = store.AppendField(store.AppendUints(value, uint64(r.Addr.Slot), Flag(r.CutOff), uint64(r.PID)), r.Process)
	}
	if value = store.AppendUints(value, r.Batch); r.Log != "" {
		value = store.AppendField(value, r.Log)
	}
	tx.Put(SubscriptionsBucket, []byte(r.ID), value)
}

// Flag returns b as rows store it.
func Flag(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}

// ParseRecord decodes a record's row.
func ParseRecord(key, value []byte) (*Record, error) {
	id, ok := store.ParseID(key)
	d := store.NewDecoder(value)
	kind := d.Uint()
	r := &Record{ID: string(key), Limit: d.Uint(), Overflow: engine.Overflow(d.Uint()), Since: Nanos(d.Uint()).Time(), Name: string(d.Field())}
	switch kind {
	case plainRecord:
		r.Addr, r.CutOff, r.PID, r.Process = store.Address{ID: id, Slot: uint32(d.Uint())}, d.Uint() != 0, int(d.Uint()), string(d.Field())
	case durableRecord:
		r.Durable, r.MaxAge, r.MaxAttempts, r.Event = true, time.Duration(d.Uint()), d.Uint(), EventOf(r.ID)
	case logRecord:
		r.Durable, r.IsLog, r.Event = true, true, EventOf(r.ID)
		r.MaxAge, r.MaxEntries, r.Floor, r.Replays, r.Replayed = time.Duration(d.Uint()), d.Uint(), d.Uint(), d.Uint(), d.Uint() != 0
	default:
		ok = false
	}
	if d.More() { // format 1 ends before it
		r.Batch = d.Uint()
	}
	if d.More() {
		r.Log = string(d.Field())
	}
	if !ok || !d.OK() || r.Overflow > engine.Refuse {
		return nil, store.Corrupt("the subscriber %.60q has a missing or malformed record", key)
	}
	return r, nil
}

// GetRecord reads the record of a subscriber, which must exist.
func GetRecord(tx *store.Tx, id string) (*Record, error) {
	return ParseRecord([]byte(id), tx.Get(SubscriptionsBucket, []byte(id)))
}

// LivingRecord returns the record of a subscriber that can get messages, or nil.
func LivingRecord(tx *store.Tx, id string) *Record {
	value := tx.Get(SubscriptionsBucket, []byte(id))
	if value == nil {
		return nil
	}
	r, err := ParseRecord([]byte(id), value)
	if tx.Fail(err); r.CutOff || RemoveIfGone(tx, r) {
		return nil
	}
	return r
}

// RecordsFrom yields the key and the value of each record from the key from on. It skips the
// rows of names, however many there are.
func RecordsFrom(tx *store.Tx, from []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for more := true; more; {
			more = false
			for key, value := range tx.ScanFrom(SubscriptionsBucket, nil, from) {
				if more = len(key) > IDDigits; more {
					from = append(bytes.Clone(key[:IDDigits]), 0xff)
					if bytes.Compare(from, key) <= 0 { // a malformed key
						from = append(bytes.Clone(key), 0)
					}
					break
				}
				if len(key) == IDDigits && !yield(key, value) {
					return
				}
			}
		}
	}
}

// Records yields every subscriber's record, or why it cannot be read.
func Records(tx *store.Tx) iter.Seq2[*Record, error] {
	return func(yield func(*Record, error) bool) {
		for key, value := range RecordsFrom(tx, nil) {
			if !yield(ParseRecord(key, value)) {
				return
			}
		}
	}
}

// Subscriptions returns a subscriber's channels or patterns, sorted.
func Subscriptions(tx *store.Tx, id string, kind engine.Kind) []string {
	names := []string{}
	for key := range tx.Scan(SubscriptionsBucket, SubscriptionKey(id, kind, "")) {
		names = append(names, string(key[IDDigits+1:]))
	}
	return names
}

// Subscribe adds names to a subscriber's subscriptions.
func Subscribe(tx *store.Tx, id string, kind engine.Kind, names []string) {
	for _, name := range names {
		if key := SubscriptionKey(id, kind, name); tx.Get(SubscriptionsBucket, key) == nil {
			tx.Put(SubscriptionsBucket, key, nil)
			tx.Put(TopicBucket(kind), TopicKey(name, id), nil)
		}
	}
}

// Unsubscribe removes names from a subscriber's subscriptions.
func Unsubscribe(tx *store.Tx, id string, kind engine.Kind, names []string) {
	for _, name := range names {
		tx.Delete(SubscriptionsBucket, SubscriptionKey(id, kind, name))
		tx.Delete(TopicBucket(kind), TopicKey(name, id))
	}
}

// RemoveSubscriptions deletes as many of a subscriber's subscriptions as the transaction has
// time for, and reports whether that was all.
func RemoveSubscriptions(tx *store.Tx, id string) (done bool) {
	for _, kind := range Kinds {
		n := 0
		for key := range tx.Scan(SubscriptionsBucket, SubscriptionKey(id, kind, "")) {
			if n++; n > 8 && tx.OverBudget() {
				return false
			}
			Unsubscribe(tx, id, kind, []string{string(key[IDDigits+1:])})
		}
	}
	return true
}

// RemoveSubscriber is removeSubscriptions, and then deletes the record. The store frees the
// inbox together with its slot in the journal.
func RemoveSubscriber(tx *store.Tx, id string) (done bool) {
	if done = RemoveSubscriptions(tx, id); done {
		tx.Delete(SubscriptionsBucket, []byte(id))
	}
	return done
}

// RemoveIfGone reports whether the subscriber is dead, and if so removes its files and rows.
// Rows that the transaction has no time for are left for a sweep.
func RemoveIfGone(tx *store.Tx, r *Record) bool {
	gone := !r.Durable && tx.RemoveIfDead(r.Addr)
	if gone && (tx.Written() == 0 || !tx.OverBudget()) {
		RemoveSubscriber(tx, r.ID)
	}
	return gone
}

// WorkEvent wakes the members and followers that wait for a message.
func (r *Record) WorkEvent() store.Event { return r.Event }

// RoomEvent wakes the publishers that wait for room.
func (r *Record) RoomEvent() store.Event { return r.Event + 1 }

// TimeAt returns when the entry at a position of the record's own list was published.
func (r *Record) TimeAt(list *store.List, at store.Position) Nanos {
	if r.headTime == 0 || r.headSeq != at.Seq {
		entry, _ := list.At(at)
		r.headSeq, r.headTime = at.Seq, TrailerOf(entry).Time
	}
	return r.headTime
}

// LogList names the list of a log's entries.
func LogList(id string) store.ListName { return store.ListName{Bucket: LogEntriesBucket, Key: id} }

// BatchKey is the key of a large batch in the bucket batches.
func BatchKey(id uint64) []byte { return binary.BigEndian.AppendUint64(nil, id) }

// AwaitsBatch reports whether the subscriber has not got all of its part of r.batch yet.
func (r *Record) AwaitsBatch(tx *store.Tx) bool {
	if r.Batch != 0 {
		if tx.Get(BatchesBucket, BatchKey(r.Batch)) == nil {
			r.Batch = 0
		}
	}
	return r.Batch != 0
}

// RowBytes returns about how much the journal needs for subscriptions to names.
func RowBytes(names []string) (size int) {
	for _, name := range names {
		size += 2 * (len(name) + 64)
	}
	return size
}
