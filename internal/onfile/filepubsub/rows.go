package filepubsub

import (
	"bytes"
	"context"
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
const (
	subscribersBucket   store.Bucket = "subscribers"
	psubscribersBucket  store.Bucket = "psubscribers"
	ssubscribersBucket  store.Bucket = "ssubscribers"
	subscriptionsBucket store.Bucket = "subscriptions"
	messagesBucket      store.Bucket = "messages"
)

const idDigits = 40

var kinds = [...]engine.Kind{engine.KindMessage, engine.KindPMessage, engine.KindSMessage}

// kindLetters has the letter of each kind in the keys of subscriptions.
const kindLetters = "cps"

func topicBucket(k engine.Kind) store.Bucket {
	return [...]store.Bucket{subscribersBucket, psubscribersBucket, ssubscribersBucket}[k]
}

// topicKey is a key of topicBucket(kind), or with no id the prefix for a name.
func topicKey(name, id string) []byte { return append(store.AppendField(nil, name), id...) }

func parseTopicKey(key []byte) (name, id string) {
	d := store.NewDecoder(key)
	return string(d.Field()), string(d.Rest())
}

// subscriptionKey is a key of the bucket subscriptions.
func subscriptionKey(id string, kind engine.Kind, name string) []byte {
	return append(append([]byte(id), kindLetters[kind]), name...)
}

// A record describes a subscriber: a plain one, a durable subscription or a log.
type record struct {
	id       string
	durable  bool // also set for a log
	isLog    bool
	limit    uint64
	overflow engine.Overflow
	since    time.Time
	name     string
	batch    uint64 // the last large batch that it was a recipient of, or 0: see batch.go

	// Of a plain subscriber:
	addr    store.Address
	cutOff  bool
	pid     int
	process string

	// Of a durable subscription or a log:
	maxAge      time.Duration
	maxAttempts uint64
	log         string      // the id of the log that the subscription was created from, if any
	event       store.Event // derived from id
	headSeq     uint64      // caches a position in the backlog
	headTime    nanos       // when the message at headSeq was published, or 0 if unknown

	// Of a log, whose limit is 0 for none:
	maxEntries uint64
	floor      uint64 // this many entries are gone, whatever the limits have become since
	replays    uint64 // how many durable subscriptions have been created from it
	replayed   bool   // one of them still has history in it: see log_history.go
}

// A record's row starts with one of these.
const plainRecord, durableRecord, logRecord = 1, 2, 3

func durableEvent(id string) store.Event { return store.EventOf("durable", id) }

func (r *record) inbox() store.ListName {
	if r.isLog {
		return logList(r.id)
	} else if r.durable {
		return store.ListName{Bucket: messagesBucket, Key: r.id}
	}
	return r.addr.Inbox(messagesBucket)
}

func (r *record) put(tx *store.Tx) {
	value := store.AppendField(store.AppendUints([]byte{plainRecord}, r.limit, uint64(r.overflow), uint64(r.since.UnixNano())), r.name)
	if r.isLog {
		value[0] = logRecord
		value = store.AppendUints(value, uint64(r.maxAge), r.maxEntries, r.floor, r.replays, flag(r.replayed))
	} else if r.durable {
		value[0] = durableRecord
		value = store.AppendUints(value, uint64(r.maxAge), r.maxAttempts)
	} else {
		value = store.AppendField(store.AppendUints(value, uint64(r.addr.Slot), flag(r.cutOff), uint64(r.pid)), r.process)
	}
	if value = store.AppendUints(value, r.batch); r.log != "" {
		value = store.AppendField(value, r.log)
	}
	tx.Put(subscriptionsBucket, []byte(r.id), value)
}

// flag returns b as rows store it.
func flag(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}

func parseRecord(key, value []byte) (*record, error) {
	id, ok := store.ParseID(key)
	d := store.NewDecoder(value)
	kind := d.Uint()
	r := &record{id: string(key), limit: d.Uint(), overflow: engine.Overflow(d.Uint()), since: nanos(d.Uint()).time(), name: string(d.Field())}
	switch kind {
	case plainRecord:
		r.addr, r.cutOff, r.pid, r.process = store.Address{ID: id, Slot: uint32(d.Uint())}, d.Uint() != 0, int(d.Uint()), string(d.Field())
	case durableRecord:
		r.durable, r.maxAge, r.maxAttempts, r.event = true, time.Duration(d.Uint()), d.Uint(), durableEvent(r.id)
	case logRecord:
		r.durable, r.isLog, r.event = true, true, durableEvent(r.id)
		r.maxAge, r.maxEntries, r.floor, r.replays, r.replayed = time.Duration(d.Uint()), d.Uint(), d.Uint(), d.Uint(), d.Uint() != 0
	default:
		ok = false
	}
	if d.More() { // format 1 ends before it
		r.batch = d.Uint()
	}
	if d.More() {
		r.log = string(d.Field())
	}
	if !ok || !d.OK() || r.overflow > engine.Refuse {
		return nil, store.Corrupt("the subscriber %.60q has a missing or malformed record", key)
	}
	return r, nil
}

func getRecord(tx *store.Tx, id string) (*record, error) {
	return parseRecord([]byte(id), tx.Get(subscriptionsBucket, []byte(id)))
}

// livingRecord returns the record of a subscriber that can get messages, or nil.
func livingRecord(tx *store.Tx, id string) *record {
	value := tx.Get(subscriptionsBucket, []byte(id))
	if value == nil {
		return nil
	}
	r, err := parseRecord([]byte(id), value)
	if tx.Fail(err); r.cutOff || removeIfGone(tx, r) {
		return nil
	}
	return r
}

// recordsFrom yields the key and the value of each record from the key from on. It skips the
// rows of names, however many there are.
func recordsFrom(tx *store.Tx, from []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for more := true; more; {
			more = false
			for key, value := range tx.ScanFrom(subscriptionsBucket, nil, from) {
				if more = len(key) > idDigits; more {
					from = append(bytes.Clone(key[:idDigits]), 0xff)
					if bytes.Compare(from, key) <= 0 { // a malformed key
						from = append(bytes.Clone(key), 0)
					}
					break
				}
				if len(key) == idDigits && !yield(key, value) {
					return
				}
			}
		}
	}
}

// records yields every subscriber's record, or why it cannot be read.
func records(tx *store.Tx) iter.Seq2[*record, error] {
	return func(yield func(*record, error) bool) {
		for key, value := range recordsFrom(tx, nil) {
			if !yield(parseRecord(key, value)) {
				return
			}
		}
	}
}

// subscriptions returns a subscriber's channels or patterns, sorted.
func subscriptions(tx *store.Tx, id string, kind engine.Kind) []string {
	names := []string{}
	for key := range tx.Scan(subscriptionsBucket, subscriptionKey(id, kind, "")) {
		names = append(names, string(key[idDigits+1:]))
	}
	return names
}

func subscribe(tx *store.Tx, id string, kind engine.Kind, names []string) {
	for _, name := range names {
		if key := subscriptionKey(id, kind, name); tx.Get(subscriptionsBucket, key) == nil {
			tx.Put(subscriptionsBucket, key, nil)
			tx.Put(topicBucket(kind), topicKey(name, id), nil)
		}
	}
}

func unsubscribe(tx *store.Tx, id string, kind engine.Kind, names []string) {
	for _, name := range names {
		tx.Delete(subscriptionsBucket, subscriptionKey(id, kind, name))
		tx.Delete(topicBucket(kind), topicKey(name, id))
	}
}

// removeSubscriptions deletes as many of a subscriber's subscriptions as the transaction has
// time for, and reports whether that was all.
func removeSubscriptions(tx *store.Tx, id string) (done bool) {
	for _, kind := range kinds {
		n := 0
		for key := range tx.Scan(subscriptionsBucket, subscriptionKey(id, kind, "")) {
			if n++; n > 1 && tx.OverBudget() {
				return false
			}
			unsubscribe(tx, id, kind, []string{string(key[idDigits+1:])})
		}
	}
	return true
}

// removeSubscriber is removeSubscriptions, and then deletes the record. The store frees the
// inbox together with its slot in the journal.
func removeSubscriber(tx *store.Tx, id string) (done bool) {
	if done = removeSubscriptions(tx, id); done {
		tx.Delete(subscriptionsBucket, []byte(id))
	}
	return done
}

// removeIfGone reports whether the subscriber is dead, and if so removes its files and rows.
// Rows that the transaction has no time for are left for a sweep.
func removeIfGone(tx *store.Tx, r *record) bool {
	gone := !r.durable && tx.RemoveIfDead(r.addr)
	if gone && !tx.OverBudget() {
		removeSubscriber(tx, r.id)
	}
	return gone
}

// sweepSubscribers removes every dead plain subscriber, and returns how many there were.
func (e *Engine) sweepSubscribers(ctx context.Context) (removed int, err error) {
	var from []byte
	err = e.store.View(ctx, func(tx *store.Tx) error {
		for key, value := range recordsFrom(tx, from) {
			from = append(from[:0:0], key...)
			if tx.OverBudget() {
				return tx.Continue()
			}
			// Reporting damage is for Check.
			if r, err := parseRecord(key, value); err == nil && !r.durable && tx.RemoveIfDead(r.addr) {
				if !removeSubscriber(tx, r.id) {
					return tx.Continue()
				}
				removed++
			}
		}
		return nil
	})
	return removed, err
}
