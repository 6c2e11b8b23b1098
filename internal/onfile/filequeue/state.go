package filequeue

import (
	"bytes"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// A state is one queue inside one transaction.
type state struct {
	record
	tx      *store.Tx
	name    string
	list    *store.List // of the front part
	changed bool        // the record is to be saved
	inBatch bool        // the work is a batch's, and so cannot be cut into slices

	key, value []byte // reused buffers
}

// load reads the queue that ref names into s, and sets ref.ID.
func (s *state) load(tx *store.Tx, ref *engine.QueueRef) error {
	s.tx, s.name, s.changed, s.inBatch = tx, ref.Name, false, false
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
	ref.ID, s.list = s.id, tx.List(listName(s.front.list))
	return nil
}

func (s *state) overBudget() bool { return !s.inBatch && s.tx.OverBudget() }

func (s *state) save() {
	if s.changed {
		s.value = s.append(s.value[:0])
		s.tx.Put(queuesBucket, s.key, s.value)
		s.changed = false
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

// endEvent is notified when the queue is closed or deleted.
func (s *state) endEvent() store.Event { return store.EventOf("queue end", s.name) }

func (s *state) wakeAll() {
	s.tx.Notify(s.itemsEvent())
	s.tx.Notify(s.roomEvent())
}

func (s *state) madeRoom() {
	if s.bound != 0 {
		s.tx.Notify(s.roomEvent())
	}
}

func (s *state) backList() *store.List {
	if s.back == s.front {
		return s.list
	}
	return s.tx.List(listName(s.back.list))
}

// taken and produced return the numbers of the next items to be taken from the lists and put.
func (s *state) taken() uint64    { return s.front.first + s.list.Head().Seq }
func (s *state) produced() uint64 { return s.back.first + s.backList().Tail().Seq }

func (s *state) producedBytes() uint64 { return s.back.bytes + s.backList().Tail().Bytes() }

func (s *state) len() uint64 { return s.produced() - s.taken() + s.reservedCount() }

// room returns how many of n more items fit.
func (s *state) room(n int) int {
	if s.bound == 0 {
		return n
	}
	return int(min(uint64(n), s.bound-min(s.len(), s.bound)))
}

// owners returns those whose death would free items.
func (s *state) owners() (owners []store.Owner) {
	for _, h := range s.holders {
		if h.owner != 0 {
			owners = append(owners, h.owner)
		}
	}
	for _, r := range s.runs {
		if !slices.Contains(owners, r.owner) {
			owners = append(owners, r.owner)
		}
	}
	return owners
}

// info describes a queue that is tidy.
func (s *state) info() engine.QueueInfo {
	aside := s.reservedCount()
	return engine.QueueInfo{
		Name: s.name, Bound: int(s.bound), Len: int(s.len()), Closed: s.closed(), Reserved: int(aside - s.countOf(0)),
		ProducedMessages: s.produced(), ProducedBytes: s.producedBytes(),
		ConsumedMessages: s.taken() - aside, ConsumedBytes: s.front.bytes + s.list.Head().Bytes() - s.reservedBytes,
		Producer: string(s.producer), Consumer: string(s.consumer),
	}
}
