package filequeue

import (
	"bytes"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// batchBytes ends a batch, so that it holds the write lock briefly.
const batchBytes = 1 << 20

// A state is one queue inside one transaction.
type state struct {
	record
	tx      *store.Tx
	name    string
	list    *store.List
	changed bool // the record is to be saved

	key, value []byte // reused buffers
}

// load reads the queue that ref names into s, and sets ref.ID.
func (s *state) load(tx *store.Tx, ref *engine.QueueRef) error {
	s.tx, s.name, s.changed = tx, ref.Name, false
	s.key = store.AppendField(s.key[:0], ref.Name)
	value := tx.Get(queuesBucket, s.key)
	if value == nil {
		if ref.ID != 0 {
			return queue.ErrDeleted
		}
		return queue.ErrNotFound
	}
	if err := s.parse(ref.Name, value); err != nil {
		return err
	}
	if ref.ID != 0 && ref.ID != s.id {
		return queue.ErrDeleted
	}
	ref.ID, s.list = s.id, tx.List(listName(s.id))
	return nil
}

func (s *state) save() {
	if s.changed {
		s.value = s.append(s.value[:0])
		s.tx.Put(queuesBucket, s.key, s.value)
	}
}

// setClient records client as the queue's latest producer or consumer.
func (s *state) setClient(role *[]byte, client []byte) {
	if !bytes.Equal(*role, client) {
		*role, s.changed = client, true
	}
}

// itemsEvent is what consumers wait for, and roomEvent what producers wait for.
func (s *state) itemsEvent() store.Event { return store.EventOf("queue items", s.name) }
func (s *state) roomEvent() store.Event  { return store.EventOf("queue room", s.name) }

func (s *state) wakeAll() {
	s.tx.Notify(s.itemsEvent())
	s.tx.Notify(s.roomEvent())
}

func (s *state) madeRoom() {
	if s.bound != 0 {
		s.tx.Notify(s.roomEvent())
	}
}

func (s *state) len() uint64 { return s.list.Len() + s.reservedCount() }

// room returns how many of n more items fit.
func (s *state) room(n int) int {
	if s.bound == 0 {
		return n
	}
	return int(min(uint64(n), s.bound-min(s.len(), s.bound)))
}

// holders returns the owners whose death would free items.
func (s *state) holders() (owners []store.Owner) {
	for _, r := range s.runs {
		if r.owner != 0 && !slices.Contains(owners, r.owner) {
			owners = append(owners, r.owner)
		}
	}
	return owners
}

// A batch is the items that one call takes.
type batch struct {
	items [][]byte
	most  int
	size  int
	token uint64 // of the reservation, or 0 if the items are consumed
}

func (b *batch) wants() bool { return len(b.items) < b.most && b.size < batchBytes }

func (b *batch) add(item []byte) {
	b.items, b.size = append(b.items, append([]byte{}, item...)), b.size+len(item)
}

// takeReleased fills b from the runs that were released or whose holder died. They hold
// the oldest items.
func (s *state) takeReleased(b *batch) error {
	for i := 0; i < len(s.runs) && b.wants(); i++ {
		free := s.runs[i]
		if free.held(s.tx) {
			continue
		}
		taken := run{first: free.first, owner: s.tx.Self(), token: b.token}
		for ; free.count > 0 && b.wants(); free.first, free.count = free.first+1, free.count-1 {
			item, err := s.reservedItem(free.first)
			if err != nil {
				return err
			}
			b.add(item)
			if taken.count++; b.token == 0 {
				s.discard(free.first, item)
			}
		}
		if s.runs[i], s.changed = free, true; b.token != 0 {
			s.runs = slices.Insert(s.runs, i, taken)
			i++
		}
	}
	s.dropEmptyRuns()
	return nil
}

// take fills b from the list.
func (s *state) take(b *batch) {
	head := s.list.Head()
	at := head
	for at != s.list.Tail() && b.wants() {
		item, next := s.list.At(at)
		if b.add(item); b.token != 0 {
			s.tx.Put(reservedBucket, reservedKey(s.id, at.Seq), item)
		}
		at = next
	}
	if s.list.Trim(at); b.token != 0 && at != head {
		s.runs = append(s.runs, run{first: head.Seq, count: at.Seq - head.Seq, owner: s.tx.Self(), token: b.token})
		s.reservedBytes, s.changed = s.reservedBytes+at.Bytes()-head.Bytes(), true
	}
}

// settle consumes the first n items of a reservation, and frees the others.
func (s *state) settle(token uint64, n int) error {
	for i := range s.runs {
		r := &s.runs[i]
		if r.token != token {
			continue
		}
		for ; r.count > 0 && n > 0; r.first, r.count, n = r.first+1, r.count-1, n-1 {
			item, err := s.reservedItem(r.first)
			if err != nil {
				return err
			}
			s.discard(r.first, item)
		}
		r.owner, r.token, s.changed = 0, 0, true
	}
	if !s.changed {
		return queue.ErrNotHeld
	}
	s.dropEmptyRuns()
	return nil
}

func (s *state) reservedItem(number uint64) ([]byte, error) {
	item := s.tx.Get(reservedBucket, reservedKey(s.id, number))
	if item == nil {
		return nil, store.Corrupt("the queue %.60q lacks its reserved item %d", s.name, number)
	}
	return item, nil
}

func (s *state) discard(number uint64, item []byte) {
	s.reservedBytes -= uint64(len(item))
	s.tx.Delete(reservedBucket, reservedKey(s.id, number))
}

func (s *state) dropEmptyRuns() {
	s.runs = slices.DeleteFunc(s.runs, func(r run) bool { return r.count == 0 })
}

func (s *state) info() engine.QueueInfo {
	head, tail := s.list.Head(), s.list.Tail()
	info := engine.QueueInfo{
		Name: s.name, Bound: int(s.bound), Len: int(s.len()), Closed: s.closed(),
		ProducedMessages: tail.Seq, ProducedBytes: tail.Bytes(),
		ConsumedMessages: head.Seq - s.reservedCount(), ConsumedBytes: head.Bytes() - s.reservedBytes,
		Producer: string(s.producer), Consumer: string(s.consumer),
	}
	for _, r := range s.runs {
		if r.held(s.tx) {
			info.Reserved += int(r.count)
		}
	}
	return info
}
