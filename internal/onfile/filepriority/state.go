package filepriority

import (
	"bytes"
	"fmt"
	"math"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/priority"
)

// A state is one queue inside one transaction. Its id is 0 if it does not exist.
type state struct {
	record
	tx      *store.Tx
	name    string
	changed bool // the record is to be saved
	inBatch bool // the work is a batch's, and so cannot be cut into slices
	cache   cache

	queue     *cachedQueue // or nil, until its tops have caught up with the record
	lastShard *shard       // the latest to catch up in this transaction, or nil

	key, scratch []byte // reused buffers
}

// load reads the named queue into s.
func (s *state) load(tx *store.Tx, name string) error {
	s.cache.begin()
	s.inBatch = false
	if c := &s.cache; c.committed && name == s.name && c.version == tx.Version(queuesBucket) {
		s.tx, s.changed, s.lastShard, c.committed = tx, false, nil, false
		return nil
	}
	return s.loadRecord(tx, name)
}

func (s *state) loadRecord(tx *store.Tx, name string) error {
	s.tx, s.name, s.changed, s.queue, s.lastShard = tx, name, false, nil, nil
	s.cache.committed = false
	s.key = store.AppendField(s.key[:0], name)
	if value := tx.Get(queuesBucket, s.key); value == nil {
		s.record = record{}
		s.cache.forget(name)
	} else if !s.parse(value) {
		return s.corrupt("has a malformed record")
	}
	return nil
}

func (s *state) corrupt(format string, args ...any) error {
	return store.Corrupt("the priority queue %.60q %s", s.name, fmt.Sprintf(format, args...))
}

// commit saves the record and commits, after which the cache can be trusted.
func (s *state) commit() {
	if s.changed {
		s.save()
		s.tx.Commit()
		s.cache.dirty, s.cache.committed, s.cache.version = false, true, s.tx.Version(queuesBucket)
	}
}

func (s *state) save() {
	s.scratch = s.append(s.scratch[:0])
	s.tx.Put(queuesBucket, s.key, s.scratch)
}

func (s *state) event() store.Event { return store.EventOf("priority", s.name) }

// spent is the budget of the work that comes before a call's own.
func (s *state) spent() bool { return !s.inBatch && s.tx.OverBudget() }

// tops returns the queue's tops, up to date.
func (s *state) tops() (*topTable, error) {
	if s.queue == nil {
		q := s.cache.queue(s.name, s.id)
		if err := q.tops.catchUp(s.tx); err != nil {
			return nil, err
		}
		s.queue = q
	}
	return &s.queue.tops, nil
}

// shard returns a shard, up to date. It may return errUnfinished, so it comes before any
// change to an item.
func (s *state) shard(number uint8) (*shard, error) {
	tops, err := s.tops()
	if err != nil {
		return nil, err
	}
	sh := s.queue.shard(number)
	if sh != s.lastShard {
		if err := s.read(sh, tops.tops[number], s.spent); err != nil {
			return nil, err
		}
		s.lastShard = sh
	}
	return sh, nil
}

// read brings a shard up to date, given its best item according to the tops.
func (s *state) read(sh *shard, top entry, spent budget) error {
	err := sh.catchUp(s.tx, top.rank, spent)
	if err == nil && sh.top() != top {
		err = s.corrupt("has %d as the best item of its shard, which it is not", top.id)
	}
	return err
}

// shardToChange returns an item's shard as shard does, and first rewrites its log if that is
// too long. tight is for a write that lengthens the log although the disk is full.
func (s *state) shardToChange(id uint32, tight bool) (*shard, error) {
	sh, err := s.shard(shardOf(id))
	if err == nil && !s.inBatch && sh.needsRewrite(tight) {
		s.cache.dirty, s.changed = true, true
		err = sh.rewrite(s.spent)
	}
	return sh, err
}

// waiting returns the rank of an item, or none if it is not waiting.
func (s *state) waiting(id uint32) (rank, error) {
	if s.items == 0 {
		return rank{}, nil
	}
	sh, err := s.shard(shardOf(id))
	if err != nil {
		return rank{}, err
	}
	return sh.ranks[id].rank, nil
}

// place makes an item wait at a rank, or stop waiting if that is none. It changes no item if
// it returns an error. tight is as for shardToChange.
func (s *state) place(e entry, tight bool) error {
	sh, err := s.shardToChange(e.id, tight)
	if err != nil {
		return err
	}
	was, count := sh.top(), len(sh.ranks)
	if s.cache.dirty, s.changed = true, true; e.none() {
		sh.remove(e.id)
	} else {
		sh.put(e)
	}
	if s.items += uint64(len(sh.ranks) - count); len(sh.ranks) > count {
		s.tx.Notify(s.event())
	}
	if top := sh.top(); top != was {
		s.queue.tops.replace(s.tx, shardOf(e.id), top)
	}
	return nil
}

// best returns the item that is next, or ErrEmpty.
func (s *state) best() (entry, error) {
	if s.items == 0 {
		return entry{}, priority.ErrEmpty
	}
	tops, err := s.tops()
	if err != nil {
		return entry{}, err
	}
	if tops.count == 0 {
		return entry{}, s.corrupt("has %d items, and no best one", s.items)
	}
	return tops.best(), nil
}

// take removes the item that is next, or returns ErrEmpty.
func (s *state) take() (entry, error) {
	e, err := s.best()
	if err == nil {
		err = s.place(entry{id: e.id}, false)
	}
	return e, err
}

// update implements [Engine.Update]. now is a fresh id from Tx.NextID, which orders items
// of equal priority.
func (s *state) update(id, amount uint32, now uint64) (uint32, error) {
	h, old, err := s.find(id)
	if err != nil {
		return 0, err
	}
	if amount > math.MaxUint32-old.priority {
		return 0, priority.ErrOverflow
	}
	if s.id == 0 {
		s.id = now
	}
	if r := old.raised(amount, now); h.owner != 0 {
		h.released, h.confirmed = r, h.confirmed.raised(amount, now)
		s.putHold(id, h)
	} else if r != old {
		if err := s.place(entry{id, r}, false); err != nil {
			return 0, err
		}
	}
	s.updates, s.changed = s.updates+1, true
	return old.priority + amount, nil
}

// find returns an item's rank, which is none if there is no such item, and its
// hold, whose owner is 0 unless it is reserved.
func (s *state) find(id uint32) (hold, rank, error) {
	if len(s.holders) > 0 {
		if value := s.tx.Get(reservedBucket, s.holdKey(id)); value != nil {
			h, ok := parseHold(value)
			if !ok {
				return h, rank{}, s.corrupt("has a malformed reservation of %d", id)
			}
			return h, h.released, nil
		}
	}
	r, err := s.waiting(id)
	return hold{}, r, err
}

func (s *state) holdKey(id uint32) []byte {
	s.scratch = be.AppendUint32(append(s.scratch[:0], s.key...), id)
	return s.scratch
}

func (s *state) putHold(id uint32, h hold) {
	var buffer [64]byte
	s.tx.Put(reservedBucket, s.holdKey(id), h.append(buffer[:0]))
}

func (s *state) holderAt(owner store.Owner) int {
	return slices.IndexFunc(s.holders, func(h holder) bool { return h.owner == owner })
}

// reserve holds an item that has been taken.
func (s *state) reserve(e entry, token uint64) {
	self := s.tx.Self()
	s.putHold(e.id, hold{owner: self, token: token, released: e.rank})
	if i := s.holderAt(self); i >= 0 {
		s.holders[i].count++
	} else {
		s.holders = append(s.holders, holder{self, 1})
	}
}

// endHold ends owner's reservation of an item, which returns unless its rank is none.
func (s *state) endHold(owner store.Owner, e entry) error {
	i := s.holderAt(owner)
	if i < 0 {
		return s.corrupt("does not know the holder of %d", e.id)
	}
	if !e.none() {
		if err := s.place(e, s.tx.DiskFull()); err != nil {
			return err
		}
	}
	if s.holders[i].count--; s.holders[i].count == 0 {
		s.holders = slices.Delete(s.holders, i, i+1)
	}
	s.tx.Delete(reservedBucket, s.holdKey(e.id))
	s.changed = true
	return nil
}

// tidy does what has to be finished before the queue is used: it ends a deletion, and releases
// the reservations of dead holders. It returns the number of holders that it has finished with.
func (s *state) tidy() (dead int, err error) {
	if s.deleted {
		return 0, s.finishDeletion()
	}
	for i := 0; i < len(s.holders); {
		if owner := s.holders[i].owner; s.tx.Alive(owner) {
			i++
		} else if err := s.releaseAll(owner); err != nil {
			return dead, err
		} else if dead++; s.tx.OverBudget() {
			return dead, errUnfinished
		}
	}
	return dead, nil
}

// releaseAll releases the reservations of a dead holder.
func (s *state) releaseAll(dead store.Owner) error {
	c := s.cache.queue(s.name, s.id)
	from := s.key
	if c.dead == dead {
		from = c.releasedTo
	}
	for key, value := range s.tx.ScanFrom(reservedBucket, s.key, from) {
		h, ok := parseHold(value)
		if !ok || len(key) != len(s.key)+4 {
			return s.corrupt("has a malformed reservation")
		}
		c.dead, c.releasedTo = dead, append(c.releasedTo[:0:0], key...)
		if h.owner == dead {
			if err := s.endHold(dead, entry{be.Uint32(key[len(s.key):]), h.released}); err != nil || s.holderAt(dead) < 0 {
				return err
			}
		}
		if s.tx.OverBudget() {
			c.releasedTo = append(bytes.Clone(key), 0)
			return errUnfinished
		}
	}
	return s.corrupt("lacks reservations of process %d", dead.PID())
}

// wait waits for an item to be added, or to return from a holder that dies. An item can be
// reserved later only after one is added, which ends this wait. So the list of holders
// cannot go stale.
func (s *state) wait() error {
	w := store.Wait{Event: s.event()}
	for _, h := range s.holders {
		w.Owners = append(w.Owners, h.owner)
	}
	return s.tx.Wait(w)
}

// drop deletes the queue. If it returns errUnfinished, tidy removes the rest.
func (s *state) drop() error {
	s.tx.List(topsName(s.id)).Drop()
	for number := range shardCount {
		if log := s.tx.List(shardName(s.id, uint8(number))); log.Tail().Seq > 0 {
			log.Drop()
		}
	}
	s.cache.forget(s.name)
	s.queue = nil
	s.record, s.changed = record{id: s.id, deleted: true}, true
	return s.finishDeletion()
}

func (s *state) finishDeletion() error {
	removed := 0
	for key := range s.tx.Scan(reservedBucket, s.key) {
		if removed > 0 && s.tx.OverBudget() { // the row that is left leads a sweep here
			return errUnfinished
		}
		s.tx.Delete(reservedBucket, key)
		removed++
	}
	s.tx.Delete(queuesBucket, s.key)
	s.record, s.changed = record{}, false
	return nil
}

func (s *state) reserved() (count uint64) {
	for _, h := range s.holders {
		count += h.count
	}
	return count
}

func (s *state) info() engine.PriorityInfo {
	reserved := int(s.reserved())
	return engine.PriorityInfo{Name: s.name, Updates: s.updates, Len: int(s.items) + reserved, Reserved: reserved}
}

// A census has the priorities of the waiting items of each shard that has been read so far.
type census [][]uint32

// smallQueue is the most items of which a census is taken whatever the budget.
const smallQueue = 4096

// count goes on with a census.
func (s *state) count(c *census) error {
	for seen := uint64(0); len(*c) < shardCount && seen < s.items; {
		if seen > 0 && s.items > smallQueue && s.tx.OverBudget() {
			return errUnfinished
		}
		sh, err := s.shard(uint8(len(*c)))
		if err != nil {
			return err
		}
		priorities := make([]uint32, 0, len(sh.ranks))
		for _, r := range sh.ranks {
			priorities = append(priorities, r.priority)
		}
		*c, seen = append(*c, priorities), seen+uint64(len(priorities))
	}
	return nil
}
