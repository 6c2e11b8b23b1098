package filelock

import (
	"cmp"
	"encoding/binary"
	"iter"
	"slices"

	"github.com/rlitego/rlite-go/internal/engine"
	"github.com/rlitego/rlite-go/internal/store"
	"github.com/rlitego/rlite-go/rlite/lock"
)

// docs/file-format.md gives the rows of these buckets.
const (
	semaphoresBucket store.Bucket = "semaphores"
	holdersBucket    store.Bucket = "lock.holders"
	waitersBucket    store.Bucket = "lock.waiters"
	freeBucket       store.Bucket = "lock.free"
	grantsBucket     store.Bucket = "lock.grants"
)

const (
	mutexTag, semaphoreTag, transientTag = 'm', 's', 't'
	numberSize                           = 8 // of the slot or ticket that follows a key
	flagRemoved                          = 1
)

var be = binary.BigEndian

// A key starts every row of one lock: the tag of its kind, and its name as a field.
type key []byte

func keyOf(id engine.LockID) key { return appendKey(make([]byte, 0, len(id.Name)+4), id) }

func appendKey(dst []byte, id engine.LockID) key {
	tag := byte(mutexTag)
	switch id.Kind {
	case engine.KindSemaphore:
		tag = semaphoreTag
	case engine.KindTransient:
		tag = transientTag
	}
	return store.AppendField(append(dst, tag), id.Name)
}

// splitKey separates the key at the start of a row's key from what follows it.
func splitKey(row []byte) (k key, rest []byte, ok bool) {
	d := store.NewDecoder(row[1:])
	d.Field()
	rest = d.Rest()
	return row[:len(row)-len(rest)], rest, d.OK() && (row[0] == mutexTag || row[0] == semaphoreTag || row[0] == transientTag)
}

func (k key) id() engine.LockID {
	d := store.NewDecoder(k[1:])
	id := engine.LockID{Kind: engine.KindSemaphore, Name: string(d.Field())}
	switch k[0] {
	case mutexTag:
		id.Kind = engine.KindMutex
	case transientTag:
		id.Kind = engine.KindTransient
	}
	return id
}

// A keySet holds the keys of locks.
type keySet map[string]bool

// add adds the lock to which a row belongs.
func (s keySet) add(row []byte) {
	if k, _, ok := splitKey(row); ok && !s[string(k)] {
		s[string(k)] = true
	}
}

// sorted returns the keys by kind and name.
func (s keySet) sorted() (keys []key) {
	for k := range s {
		keys = append(keys, key(k))
	}
	slices.SortFunc(keys, func(a, b key) int {
		return cmp.Or(cmp.Compare(a[0], b[0]), cmp.Compare(a.id().Name, b.id().Name))
	})
	return keys
}

// row returns the key of a holder's or a waiter's row.
func (k key) row(number uint64) []byte {
	return be.AppendUint64(append(make([]byte, 0, len(k)+numberSize), k...), number)
}

// removalEvent is notified when a slot is removed under its holder, and when such a slot
// is released.
func (k key) removalEvent() store.Event { return store.EventOf("lock", string(k)) }

// ticketEvent is notified when the waiter with a ticket leaves the queue.
func ticketEvent(ticket uint64) store.Event { return store.Event(ticket) }

// A shape is a row of semaphoresBucket. A mutex has no row, always exists, and has one slot.
// A transient semaphore has a row while it has holders.
type shape struct {
	exists bool
	slots  int
	// Each free slot below indexed has a row in freeBucket, so a search starts there.
	indexed  int
	change   change
	unmarked int // during a change, the holders from this slot on are yet to be marked as removed
}

// A change is a Resize or a Delete that is decided but not yet carried out.
type change uint64

const (
	unchanged change = iota
	resizing
	deleting
)

func (k key) shape(tx *store.Tx) shape {
	if k[0] == mutexTag {
		return shape{exists: true, slots: 1}
	}
	value := tx.Get(semaphoresBucket, k)
	d := store.NewDecoder(value)
	s := shape{slots: int(min(d.Uint(), lock.MaxSlots))}
	if d.More() {
		s.indexed, s.change, s.unmarked = int(min(d.Uint(), lock.MaxSlots)), change(d.Uint()), int(min(d.Uint(), lock.MaxSlots))
	}
	s.exists = value != nil && s.change != deleting
	return s
}

func (k key) putShape(tx *store.Tx, s shape) {
	value := store.AppendUints(nil, uint64(s.slots))
	if s.indexed > 0 || s.change != unchanged {
		value = store.AppendUints(value, uint64(s.indexed), uint64(s.change), uint64(s.unmarked))
	}
	tx.Put(semaphoresBucket, k, value)
}

// A holder is a row of holdersBucket.
type holder struct {
	slot    int
	owner   store.Owner
	tether  store.Owner // keeps the slot taken while a child process lives, or 0
	token   uint64
	ticket  uint64 // identifies the Acquire that got the slot
	since   int64
	removed bool
}

func parseHolder(slot uint64, value []byte) (holder, bool) {
	d := store.NewDecoder(value)
	h := holder{
		slot: int(slot), removed: d.Uint()&flagRemoved != 0, owner: store.Owner(d.Uint()), tether: store.Owner(d.Uint()),
		token: d.Uint(), ticket: d.Uint(), since: int64(d.Uint()),
	}
	return h, d.OK() && slot < lock.MaxSlots
}

func (k key) putHolder(tx *store.Tx, h holder) {
	var flags uint64
	if h.removed {
		flags = flagRemoved
	}
	value := make([]byte, 0, 6*binary.MaxVarintLen64)
	for _, n := range [...]uint64{flags, uint64(h.owner), uint64(h.tether), h.token, h.ticket, uint64(h.since)} {
		value = binary.AppendUvarint(value, n)
	}
	tx.Put(holdersBucket, k.row(uint64(h.slot)), value)
}

// liveOwner returns the owner whose life keeps the slot taken, or 0 if none does.
func (h holder) liveOwner(tx *store.Tx) store.Owner {
	switch {
	case tx.Alive(h.owner):
		return h.owner
	case h.tether != 0 && tx.Alive(h.tether):
		return h.tether
	}
	return 0
}

// A waiter is a row of waitersBucket. Tickets rise, so the rows are in queue order.
type waiter struct {
	ticket uint64
	owner  store.Owner
	since  int64
}

func parseWaiter(ticket uint64, value []byte) (waiter, bool) {
	d := store.NewDecoder(value)
	w := waiter{ticket: ticket, owner: store.Owner(d.Uint()), since: int64(d.Uint())}
	return w, d.OK()
}

func (k key) putWaiter(tx *store.Tx, w waiter) {
	tx.Put(waitersBucket, k.row(w.ticket), binary.AppendUvarint(binary.AppendUvarint(nil, uint64(w.owner)), uint64(w.since)))
}

func (k key) holders(tx *store.Tx) iter.Seq[holder] { return rowsOf(tx, holdersBucket, k, parseHolder) }
func (k key) waiters(tx *store.Tx) iter.Seq[waiter] { return rowsOf(tx, waitersBucket, k, parseWaiter) }

// rowsOf yields a lock's rows in order. Malformed ones are left for check to report.
func rowsOf[T holder | waiter](tx *store.Tx, bucket store.Bucket, k key, parse func(uint64, []byte) (T, bool)) iter.Seq[T] {
	return func(yield func(T) bool) {
		for row, value := range tx.Scan(bucket, k) {
			if len(row) != len(k)+numberSize {
				continue
			}
			if parsed, ok := parse(be.Uint64(row[len(k):]), value); ok && !yield(parsed) {
				return
			}
		}
	}
}

// walkRows goes on with a walk over the rows that start with prefix, which is a lock or nil.
// Malformed ones are left for check to report.
func walkRows[T holder | waiter](tx *store.Tx, w *store.Walk, bucket store.Bucket, prefix key, parse func(uint64, []byte) (T, bool), visit func(key, T) error) error {
	return w.Rows(tx, bucket, prefix, func(row store.Row) error {
		if k, rest, ok := splitKey(row.Key); ok && len(rest) == numberSize {
			if parsed, ok := parse(be.Uint64(rest), row.Value); ok {
				return visit(k, parsed)
			}
		}
		return nil
	})
}

// A survey visits waiters and then holders, over as many transactions as that takes. In that
// order it cannot miss a waiter that gets a slot meanwhile.
type survey struct{ waiters, holders store.Walk }

func (s *survey) run(tx *store.Tx, prefix key, onWaiter func(key, waiter) error, onHolder func(key, holder) error) error {
	if err := walkRows(tx, &s.waiters, waitersBucket, prefix, parseWaiter, onWaiter); err != nil {
		return err
	}
	return walkRows(tx, &s.holders, holdersBucket, prefix, parseHolder, onHolder)
}
