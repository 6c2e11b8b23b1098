package filepubsub

import (
	"bytes"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/durable"
	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
)

// check verifies that the subscription buckets (see package schema) agree with each other.
func check(tx *store.Tx) (faults []error) {
	for _, kind := range schema.Kinds {
		for key := range tx.Scan(schema.TopicBucket(kind), nil) {
			name, id := schema.ParseTopicKey(key)
			if tx.Get(schema.SubscriptionsBucket, schema.SubscriptionKey(id, kind, name)) == nil {
				faults = append(faults, store.Corrupt("%s has %.60q for %.40q, and %s does not", schema.TopicBucket(kind), name, id, schema.SubscriptionsBucket))
			}
		}
	}
	var owner []byte // the id of the latest record
	for key, value := range tx.Scan(schema.SubscriptionsBucket, nil) {
		if len(key) <= schema.IDDigits {
			owner = key
			if r, err := schema.ParseRecord(key, value); err != nil {
				faults = append(faults, err)
			} else if err := checkInbox(tx, r); err != nil {
				faults = append(faults, err)
			}
			continue
		}
		id, kind, name := key[:schema.IDDigits], bytes.IndexByte([]byte(schema.KindLetters), key[schema.IDDigits]), key[schema.IDDigits+1:]
		if kind < 0 || !bytes.Equal(id, owner) {
			faults = append(faults, store.Corrupt("%s has %.60q for %q, which is no subscriber", schema.SubscriptionsBucket, name, id))
		} else if bucket := schema.TopicBucket(engine.Kind(kind)); tx.Get(bucket, schema.TopicKey(string(name), string(id))) == nil {
			faults = append(faults, store.Corrupt("%s has %.60q for %q, and %s does not", schema.SubscriptionsBucket, name, id, bucket))
		}
	}
	return slices.Concat(faults, checkBatches(tx), durable.Check(tx), durable.CheckLogs(tx))
}

func checkInbox(tx *store.Tx, r *schema.Record) error {
	if r.Durable {
		return nil
	}
	list := tx.List(r.Inbox())
	for at, tail := list.Head(), list.Tail(); at != tail; {
		entry, body, next := list.Entry(at)
		if !new(schema.Reply).Split(nil, entry, int(body.Size)) && (!r.CutOff || next != tail || string(entry) != schema.OverflowReply) {
			return store.Corrupt("entry %d in the inbox of %s is not a reply", at.Seq, r.ID)
		}
		at = next
	}
	return nil
}
