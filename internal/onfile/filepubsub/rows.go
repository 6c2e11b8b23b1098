package filepubsub

import (
	"iter"
	"time"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// The four buckets, where id is a subscriber's 40 hex digits:
//
//	subscribers    field(channel) id   -> nothing
//	psubscribers   field(pattern) id   -> nothing
//	subscriptions  id                  -> its record
//	               id 'c' channel      -> nothing
//	               id 'p' pattern      -> nothing
//	messages       the list id         -> its inbox
const (
	subscribersBucket   store.Bucket = "subscribers"
	psubscribersBucket  store.Bucket = "psubscribers"
	subscriptionsBucket store.Bucket = "subscriptions"
	messagesBucket      store.Bucket = "messages"
)

const idDigits = 40

var kinds = [...]engine.Kind{engine.KindMessage, engine.KindPMessage}

func topicBucket(k engine.Kind) store.Bucket {
	if k == engine.KindPMessage {
		return psubscribersBucket
	}
	return subscribersBucket
}

// topicKey is a key of topicBucket(kind), or with no id the prefix for a name.
func topicKey(name, id string) []byte { return append(store.AppendField(nil, name), id...) }

func parseTopicKey(key []byte) (name, id string) {
	d := store.NewDecoder(key)
	return string(d.Field()), string(d.Rest())
}

// subscriptionKey is a key of the bucket subscriptions.
func subscriptionKey(id string, kind engine.Kind, name string) []byte {
	return append(append([]byte(id), "cp"[kind]), name...)
}

// A record describes a subscriber, plain or durable.
type record struct {
	id       string
	durable  bool
	limit    uint64
	overflow engine.Overflow
	since    time.Time
	name     string

	// Of a plain subscriber:
	addr    store.Address
	cutOff  bool
	pid     int
	process string

	// Of a durable subscription:
	maxAge      time.Duration
	maxAttempts uint64
	event       store.Event // derived from id
	headSeq     uint64      // caches a position in the backlog
	headTime    nanos       // when the message at headSeq was published, or 0 if unknown
}

// A record's row starts with one of these.
const plainRecord, durableRecord = 1, 2

func durableEvent(id string) store.Event { return store.EventOf("durable", id) }

func (r *record) inbox() store.ListName {
	if r.durable {
		return store.ListName{Bucket: messagesBucket, Key: r.id}
	}
	return r.addr.Inbox(messagesBucket)
}

func (r *record) put(tx *store.Tx) {
	value := store.AppendField(store.AppendUints([]byte{plainRecord}, r.limit, uint64(r.overflow), uint64(r.since.UnixNano())), r.name)
	if r.durable {
		value[0] = durableRecord
		value = store.AppendUints(value, uint64(r.maxAge), r.maxAttempts)
	} else {
		var cutOff uint64
		if r.cutOff {
			cutOff = 1
		}
		value = store.AppendField(store.AppendUints(value, uint64(r.addr.Slot), cutOff, uint64(r.pid)), r.process)
	}
	tx.Put(subscriptionsBucket, []byte(r.id), value)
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
	default:
		ok = false
	}
	if !ok || !d.OK() || r.overflow > engine.Refuse {
		return nil, store.Corrupt("the subscriber %.60q has a missing or malformed record", key)
	}
	return r, nil
}

func getRecord(tx *store.Tx, id string) (*record, error) {
	return parseRecord([]byte(id), tx.Get(subscriptionsBucket, []byte(id)))
}

// records yields every subscriber's record, or why it cannot be read.
func records(tx *store.Tx) iter.Seq2[*record, error] {
	return func(yield func(*record, error) bool) {
		for key, value := range tx.Scan(subscriptionsBucket, nil) {
			if len(key) == idDigits && !yield(parseRecord(key, value)) {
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

func unsubscribeAll(tx *store.Tx, id string) {
	for _, kind := range kinds {
		unsubscribe(tx, id, kind, subscriptions(tx, id, kind))
	}
}

// remove deletes a subscriber's rows. The store frees its inbox together with its slot in
// the journal.
func remove(tx *store.Tx, id string) {
	unsubscribeAll(tx, id)
	tx.Delete(subscriptionsBucket, []byte(id))
}

// removeIfGone reports whether the subscriber was dead, and is now removed.
func removeIfGone(tx *store.Tx, r *record) bool {
	gone := !r.durable && tx.RemoveIfDead(r.addr)
	if gone {
		remove(tx, r.id)
	}
	return gone
}

// sweep removes every dead plain subscriber, and returns how many there were.
func sweep(tx *store.Tx) (removed int) {
	for r, err := range records(tx) {
		switch {
		case err != nil: // reporting damage is for Check
		case removeIfGone(tx, r):
			removed++
		}
	}
	return removed
}
