package durable

import (
	"encoding/binary"
	"slices"

	"github.com/rlitego/rlite-go/internal/onfile/filepubsub/schema"
	"github.com/rlitego/rlite-go/internal/store"
)

// Check verifies that each durable subscription's counts are true, that no
// message is in two places, and that nothing is left of a deleted one.
func Check(tx *store.Tx) (faults []error) {
	ids, discarded := map[string]bool{}, tx.Discarded(unackedBucket)
	for r := range durableRecords(tx) {
		ids[r.ID] = true
		if !r.Durable || r.IsLog || string(tx.Get(durablesBucket, schema.TopicKey(r.Name, ""))) != r.ID {
			faults = append(faults, store.Corrupt("%s and %s disagree about %.60q", durablesBucket, schema.SubscriptionsBucket, r.Name))
			continue
		}
		dt := new(Tx).Open(tx, r)
		ids[string(dt.waitingKey())] = true
		if fault := dt.check(discarded); fault != "" {
			faults = append(faults, store.Corrupt("the durable subscription %.60q %s", r.Name, fault))
		}
	}
	orphan := func(bucket store.Bucket, id string) {
		if !ids[id] {
			ids[id] = true // report each id once
			faults = append(faults, store.Corrupt("%s has rows for %q, which is no durable subscription", bucket, id))
		}
	}
	for r, err := range schema.Records(tx) {
		if err == nil && r.Durable && !r.IsLog {
			ids[r.ID] = ids[r.ID] || isDeleted(tx, r.ID)
			orphan(schema.SubscriptionsBucket, r.ID)
		}
	}
	for _, bucket := range []store.Bucket{membersBucket, unackedBucket, retryingBucket, parkedBucket, blockedBucket, heldKeysBucket, linesBucket, readyBucket, changesBucket} {
		discarded := tx.Discarded(bucket)
		for key := range tx.Scan(bucket, nil) {
			if !discarded(key) {
				orphan(bucket, string(key[:min(len(key), schema.IDDigits)]))
			}
		}
	}
	for _, name := range tx.ListNames(schema.MessagesBucket) {
		if name == (store.ListName{Bucket: schema.MessagesBucket, Key: name.Key}) { // not an inbox
			orphan(schema.MessagesBucket, name.Key)
		}
	}
	return faults
}

// check returns the first fault, as the end of a sentence. discarded is for the bucket unacked.
func (dt *Tx) check(discarded func(key []byte) bool) (fault string) {
	var found counters
	var delivered []uint64
	keys := keyCensus{}
	unacked, unackedBytes := map[uint64]uint64{}, map[uint64]uint64{}
	for _, bucket := range []store.Bucket{unackedBucket, retryingBucket, parkedBucket, blockedBucket} {
		prefix := rowKey(dt.ID)
		if bucket != unackedBucket {
			prefix = slices.Clone(dt.waitingKey())
		}
		for row := range dt.tx.Rows(bucket, prefix, prefix) {
			if bucket == unackedBucket && discarded(row.Key) {
				continue
			}
			key, batch := row.Key, parseBatch(dt.tx, nil, row)
			p := batch[len(batch)-1]
			for _, each := range batch {
				if !schema.HasTrailer(each.entry, int(each.body.Size)) || len(key) < schema.IDDigits+8 || binary.BigEndian.Uint64(key[len(key)-8:]) != p.id() {
					return "has a malformed message in " + string(bucket)
				}
				keys.add(bucket, each)
				if delivered = append(delivered, each.id()); bucket == unackedBucket {
					unackedBytes[keyNumber(key)] += each.size()
				}
			}
			switch bucket {
			case unackedBucket:
				unacked[keyNumber(key)] += uint64(len(batch))
				continue
			case retryingBucket:
				found.retrying++
			case blockedBucket:
				found.blocked++
			default:
				found.parked++
			}
			found.bytes += p.size()
		}
	}
	if found.retrying != dt.retrying || found.parked != dt.parked || found.blocked != dt.blocked || found.bytes != dt.bytes {
		return "has counters that do not match its messages"
	}
	for m := range members(dt.tx, dt.ID, 0) {
		if unacked[m.number] != m.unacked || unackedBytes[m.number] != m.bytes {
			return "has a member whose count does not match its messages"
		}
		delete(unacked, m.number)
	}
	if len(unacked) > 0 {
		return "has messages that are held by no member"
	}
	if fault := keys.check(dt); fault != "" {
		return fault
	}
	var last uint64
	slices.Sort(delivered)
	for _, id := range delivered {
		if id == last {
			return "has a message in two places"
		}
		last = id
	}
	handedOver, inLog := dt.history()
	if dt.replaying && handedOver.len()+inLog.len() == 0 {
		return "has lost its history"
	}
	for _, s := range []span{handedOver, inLog, wholeList(dt.list)} {
		if !s.inOrder(&last) {
			return "has a backlog that is malformed or out of order"
		}
	}
	return ""
}

// inOrder reports whether the span lies within its list, and has well-formed entries whose ids rise
// from *last on. It leaves the greatest in *last.
func (s span) inOrder(last *uint64) bool {
	if s.len() > 0 && (!s.list.Head().UpTo(s.head) || !s.tail.UpTo(s.list.Tail())) {
		return false
	}
	at := s.head
	for at.Seq < s.tail.Seq {
		entry, body, next := s.list.Entry(at)
		if at = next; !schema.HasTrailer(entry, int(body.Size)) || schema.TrailerOf(entry).ID <= *last {
			return false
		}
		*last = schema.TrailerOf(entry).ID
	}
	return at == s.tail
}
