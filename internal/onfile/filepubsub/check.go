package filepubsub

import (
	"bytes"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
)

// check verifies that the subscription buckets (see rows.go) agree with each other.
func check(tx *store.Tx) (faults []error) {
	for _, kind := range kinds {
		for key := range tx.Scan(topicBucket(kind), nil) {
			name, id := parseTopicKey(key)
			if tx.Get(subscriptionsBucket, subscriptionKey(id, kind, name)) == nil {
				faults = append(faults, store.Corrupt("%s has %.60q for %.40q, and %s does not", topicBucket(kind), name, id, subscriptionsBucket))
			}
		}
	}
	var owner []byte // the id of the latest record
	for key, value := range tx.Scan(subscriptionsBucket, nil) {
		if len(key) <= idDigits {
			owner = key
			if r, err := parseRecord(key, value); err != nil {
				faults = append(faults, err)
			} else if err := checkInbox(tx, r); err != nil {
				faults = append(faults, err)
			}
			continue
		}
		id, kind, name := key[:idDigits], bytes.IndexByte([]byte(kindLetters), key[idDigits]), key[idDigits+1:]
		if kind < 0 || !bytes.Equal(id, owner) {
			faults = append(faults, store.Corrupt("%s has %.60q for %q, which is no subscriber", subscriptionsBucket, name, id))
		} else if bucket := topicBucket(engine.Kind(kind)); tx.Get(bucket, topicKey(string(name), string(id))) == nil {
			faults = append(faults, store.Corrupt("%s has %.60q for %q, and %s does not", subscriptionsBucket, name, id, bucket))
		}
	}
	return slices.Concat(faults, checkBatches(tx), checkDurables(tx), checkLogs(tx))
}

func checkInbox(tx *store.Tx, r *record) error {
	if r.durable {
		return nil
	}
	list := tx.List(r.inbox())
	for at, tail := list.Head(), list.Tail(); at != tail; {
		entry, body, next := list.Entry(at)
		if !new(reply).split(nil, entry, int(body.Size)) && (!r.cutOff || next != tail || string(entry) != overflowReply) {
			return store.Corrupt("entry %d in the inbox of %s is not a reply", at.Seq, r.id)
		}
		at = next
	}
	return nil
}
