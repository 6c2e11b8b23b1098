package filepubsub

import (
	"slices"

	"github.com/rlitego/rlite-go/internal/store"
)

// checkDurables verifies that each durable subscription's counts are true, that no
// message is in two places, and that nothing is left of a deleted one.
func checkDurables(tx *store.Tx) (faults []error) {
	ids := map[string]bool{}
	for r := range durableRecords(tx) {
		ids[r.id] = true
		if !r.durable || string(tx.Get(durablesBucket, topicKey(r.name, ""))) != r.id {
			faults = append(faults, store.Corrupt("%s and %s disagree about %.60q", durablesBucket, subscriptionsBucket, r.name))
		} else if fault := new(durableTx).open(tx, r).check(); fault != "" {
			faults = append(faults, store.Corrupt("the durable subscription %.60q %s", r.name, fault))
		}
	}
	orphan := func(bucket store.Bucket, id string) {
		if !ids[id] {
			ids[id] = true // report each id once
			faults = append(faults, store.Corrupt("%s has rows for %q, which is no durable subscription", bucket, id))
		}
	}
	for r, err := range records(tx) {
		if err == nil && r.durable {
			orphan(subscriptionsBucket, r.id)
		}
	}
	for _, bucket := range []store.Bucket{membersBucket, unackedBucket, retryingBucket, parkedBucket} {
		for key := range tx.Scan(bucket, nil) {
			orphan(bucket, string(key[:min(len(key), idDigits)]))
		}
	}
	for _, name := range tx.ListNames(messagesBucket) {
		if name == (store.ListName{Bucket: messagesBucket, Key: name.Key}) { // not an inbox
			orphan(messagesBucket, name.Key)
		}
	}
	return faults
}

// check returns the first fault, as the end of a sentence.
func (dt *durableTx) check() (fault string) {
	var found counters
	var delivered []uint64
	unacked, unackedBytes := map[uint64]uint64{}, map[uint64]uint64{}
	for _, bucket := range []store.Bucket{unackedBucket, retryingBucket, parkedBucket} {
		for key, value := range dt.tx.Scan(bucket, rowKey(dt.id)) {
			batch := parseBatch(dt.tx, nil, key, value)
			p := batch[len(batch)-1]
			for _, each := range batch {
				if !hasTrailer(each.entry, 0) || len(key) < idDigits+8 || be.Uint64(key[len(key)-8:]) != p.id() {
					return "has a malformed message in " + string(bucket)
				}
				if delivered = append(delivered, each.id()); bucket == unackedBucket {
					unackedBytes[keyNumber(key)] += uint64(len(each.entry))
				}
			}
			switch bucket {
			case unackedBucket:
				unacked[keyNumber(key)] += uint64(len(batch))
				continue
			case retryingBucket:
				found.retrying++
			default:
				found.parked++
			}
			found.bytes += uint64(len(p.entry))
		}
	}
	if found.retrying != dt.retrying || found.parked != dt.parked || found.bytes != dt.bytes {
		return "has counters that do not match its messages"
	}
	for m := range members(dt.tx, dt.id) {
		if unacked[m.number] != m.unacked || unackedBytes[m.number] != m.bytes {
			return "has a member whose count does not match its messages"
		}
		delete(unacked, m.number)
	}
	if len(unacked) > 0 {
		return "has messages that are held by no member"
	}
	var last uint64
	slices.Sort(delivered)
	for _, id := range delivered {
		if id == last {
			return "has a message in two places"
		}
		last = id
	}
	for at := dt.list.Head(); at != dt.list.Tail(); {
		var entry []byte
		if entry, at = dt.list.At(at); !hasTrailer(entry, 0) || trailerOf(entry).id <= last {
			return "has a backlog that is malformed or out of order"
		}
		last = trailerOf(entry).id
	}
	return ""
}
