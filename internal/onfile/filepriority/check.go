package filepriority

import "github.com/rlitego/rlite-go/internal/store"

// totals holds the lists and the number of reservations that the queues account for.
type totals struct {
	lists map[store.ListName]bool
	holds int
}

// check verifies each queue from its logs, without the handle's cache, and that
// every row belongs to a queue.
func check(tx *store.Tx) (faults []error) {
	c := totals{lists: map[store.ListName]bool{}}
	for key := range tx.Scan(queuesBucket, nil) {
		var s state
		err := s.load(tx, nameOf(key))
		if err == nil && s.id == 0 {
			err = store.Corrupt("%s has the malformed key %.60q", queuesBucket, key)
		}
		if err == nil {
			err = s.check(&c)
		}
		if err != nil {
			faults = append(faults, err)
		}
	}
	if faults != nil { // the totals is not complete
		return faults
	}
	for _, name := range append(tx.ListNames(shardsBucket), tx.ListNames(topsBucket)...) {
		if !c.lists[name] {
			faults = append(faults, store.Corrupt("%s has the list %x, which belongs to no queue", name.Bucket, name.Key))
		}
	}
	for range tx.Scan(reservedBucket, nil) {
		c.holds--
	}
	if c.holds != 0 {
		faults = append(faults, store.Corrupt("%s has %d rows that belong to no item", reservedBucket, -c.holds))
	}
	return faults
}

func (s *state) check(c *totals) error {
	if s.deleted {
		for range s.tx.Scan(reservedBucket, s.key) {
			c.holds++
		}
		return nil
	}
	reserved, err := s.checkHolds()
	if err != nil {
		return err
	}
	c.holds += len(reserved)
	// Only the shards named in the tops log are read, which is faster for a small queue. A
	// shard without a top shows as missing items, or as a list that belongs to no queue.
	tops, err := s.tops()
	if err != nil {
		return err
	}
	c.lists[tops.name] = true
	var items uint64
	for number, top := range tops.tops[:] {
		if top.none() {
			continue
		}
		sh := newShard(s.id, uint8(number))
		if err := s.read(sh, top, unlimited); err != nil {
			return err
		}
		for id := range sh.ranks {
			if shardOf(id) != shardOf(top.id) || reserved[id] {
				return s.corrupt("has item %d out of its place", id)
			}
		}
		c.lists[sh.name], items = true, items+uint64(len(sh.ranks))
	}
	if items != s.items {
		return s.corrupt("has %d items, and counts %d", items, s.items)
	}
	return nil
}

// checkHolds returns the reserved items.
func (s *state) checkHolds() (map[uint32]bool, error) {
	reserved, counts := map[uint32]bool{}, map[store.Owner]uint64{}
	for key, value := range s.tx.Scan(reservedBucket, s.key) {
		h, ok := parseHold(value)
		if !ok || len(key) != len(s.key)+4 || s.holderAt(h.owner) < 0 {
			return nil, s.corrupt("has a reservation that is malformed or has no holder")
		}
		reserved[be.Uint32(key[len(s.key):])] = true
		counts[h.owner]++
	}
	for _, h := range s.holders {
		if counts[h.owner] != h.count {
			return nil, s.corrupt("has %d items reserved by process %d, and counts %d", counts[h.owner], h.owner.PID(), h.count)
		}
	}
	return reserved, nil
}
