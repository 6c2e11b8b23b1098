package filequeue

import (
	"bytes"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/queue"
)

// A state is one queue inside one transaction. Whatever changes its record sets changed.
type state struct {
	record
	tx      *store.Tx
	name    string
	list    *store.List // of the front part
	changed bool        // the record is to be saved
	inBatch bool        // the work is a batch's, and so cannot be cut into slices

	// Most calls do not change a queue's row. So the record is kept for the next transaction,
	// which uses it if the bucket still has this version.
	kept    bool
	version uint64
	row     []byte // a copy, which the record's slices point into

	// These follow from the name and the record.
	key                   []byte
	itemsEvent, roomEvent store.Event // what consumers and producers wait for
	frontName             store.ListName

	value []byte // a reused buffer
}

// load reads the queue that ref names into s, and sets ref.ID.
func (s *state) load(tx *store.Tx, ref *engine.QueueRef) error {
	s.tx, s.inBatch = tx, false
	if version := tx.Version(queuesBucket); !s.kept || s.changed || s.version != version || s.name != ref.Name {
		err := s.read(ref)
		if s.kept, s.version, s.changed = err == nil, version, false; err != nil {
			return err
		}
	}
	if ref.ID != 0 && ref.ID != s.id {
		return queue.ErrDeleted
	}
	ref.ID, s.list = s.id, tx.List(s.frontName)
	return nil
}

// read replaces the record with the stored one.
func (s *state) read(ref *engine.QueueRef) error {
	if s.kept = false; s.key == nil || s.name != ref.Name {
		s.name, s.key = ref.Name, store.AppendField(s.key[:0], ref.Name)
		s.itemsEvent, s.roomEvent = store.EventOf("queue items", s.name), store.EventOf("queue room", s.name)
	}
	value := s.tx.Get(queuesBucket, s.key)
	if value == nil {
		if ref.ID != 0 {
			return queue.ErrDeleted
		}
		return queue.ErrNotFound
	}
	s.row = append(s.row[:0], value...)
	if err := s.parse(ref.Name, s.row); err != nil {
		return err
	}
	if s.frontName.Key != string(idKey(s.front.list)) {
		s.frontName = listName(s.front.list)
	}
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

// endEvent is notified when the queue is closed or deleted.
func (s *state) endEvent() store.Event { return store.EventOf("queue end", s.name) }

func (s *state) wakeAll() {
	s.tx.Notify(s.itemsEvent)
	s.tx.Notify(s.roomEvent)
}

func (s *state) madeRoom() {
	if s.bound != 0 {
		s.tx.Notify(s.roomEvent)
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
