package pubsub

import (
	"encoding/binary"
	"iter"
	"time"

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

var kinds = [...]Kind{KindMessage, KindPMessage}

func (k Kind) bucket() store.Bucket {
	if k == KindPMessage {
		return psubscribersBucket
	}
	return subscribersBucket
}

// topicKey is a key of kind.bucket(), or with no id the prefix for a name.
func topicKey(name, id string) []byte { return append(store.AppendField(nil, name), id...) }

func parseTopicKey(key []byte) (name, id string) {
	d := store.NewDecoder(key)
	return string(d.Field()), string(d.Rest())
}

// subscriptionKey is a key of the bucket subscriptions.
func subscriptionKey(id string, kind Kind, name string) []byte {
	return append(append([]byte(id), "cp"[kind]), name...)
}

// A record describes a subscriber.
type record struct {
	id       string
	addr     store.Address
	limit    uint64
	overflow Overflow
	cutOff   bool
	pid      int
	since    time.Time
	name     string
	process  string
}

// plainRecord starts the record of a subscriber that dies with its process.
const plainRecord = 1

func (r *record) inbox() store.ListName { return r.addr.Inbox(messagesBucket) }

func (r *record) put(tx *store.Tx) {
	var cutOff uint64
	if r.cutOff {
		cutOff = 1
	}
	value := []byte{plainRecord}
	for _, n := range []uint64{uint64(r.addr.Slot), r.limit, uint64(r.overflow), cutOff, uint64(r.pid), uint64(r.since.UnixNano())} {
		value = binary.AppendUvarint(value, n)
	}
	tx.Put(subscriptionsBucket, []byte(r.id), store.AppendField(store.AppendField(value, r.name), r.process))
}

func parseRecord(key, value []byte) (*record, error) {
	id, ok := store.ParseID(key)
	d := store.NewDecoder(value)
	kind := d.Uint()
	r := &record{
		id: string(key), addr: store.Address{ID: id, Slot: uint32(d.Uint())},
		limit: d.Uint(), overflow: Overflow(d.Uint()), cutOff: d.Uint() != 0,
		pid: int(d.Uint()), since: time.Unix(0, int64(d.Uint())), name: string(d.Field()), process: string(d.Field()),
	}
	if !ok || !d.OK() || kind != plainRecord || r.overflow > Block {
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
func subscriptions(tx *store.Tx, id string, kind Kind) []string {
	names := []string{}
	for key := range tx.Scan(subscriptionsBucket, subscriptionKey(id, kind, "")) {
		names = append(names, string(key[idDigits+1:]))
	}
	return names
}

func subscribe(tx *store.Tx, id string, kind Kind, names []string) {
	for _, name := range names {
		if key := subscriptionKey(id, kind, name); tx.Get(subscriptionsBucket, key) == nil {
			tx.Put(subscriptionsBucket, key, nil)
			tx.Put(kind.bucket(), topicKey(name, id), nil)
		}
	}
}

func unsubscribe(tx *store.Tx, id string, kind Kind, names []string) {
	for _, name := range names {
		tx.Delete(subscriptionsBucket, subscriptionKey(id, kind, name))
		tx.Delete(kind.bucket(), topicKey(name, id))
	}
}

func unsubscribeAll(tx *store.Tx, id string) {
	for _, kind := range kinds {
		unsubscribe(tx, id, kind, subscriptions(tx, id, kind))
	}
}

// remove deletes a subscriber's rows. Its inbox goes with its slot.
func remove(tx *store.Tx, id string) {
	unsubscribeAll(tx, id)
	tx.Delete(subscriptionsBucket, []byte(id))
}

// removeIfGone reports whether the subscriber was dead, and is now removed.
func removeIfGone(tx *store.Tx, r *record) bool {
	gone := tx.Gone(r.addr)
	if gone {
		remove(tx, r.id)
	}
	return gone
}

// sweep removes every dead subscriber, and returns how many there were.
func sweep(tx *store.Tx) (removed int) {
	for r, err := range records(tx) {
		if err == nil && removeIfGone(tx, r) { // reporting damage is for Check
			removed++
		}
	}
	return removed
}
