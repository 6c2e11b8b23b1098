package filelock

import (
	"cmp"
	"encoding/binary"
	"iter"
	"maps"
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
)

const (
	mutexTag, semaphoreTag = 'm', 's'
	numberSize             = 8 // of the slot or ticket that follows a key
	flagRemoved            = 1
)

var be = binary.BigEndian

// A key starts every row of one lock: the tag of its kind, and its name as a field.
type key []byte

func keyOf(id engine.LockID) key {
	tag := byte(mutexTag)
	if id.Kind == engine.KindSemaphore {
		tag = semaphoreTag
	}
	return store.AppendField(append(make([]byte, 0, len(id.Name)+4), tag), id.Name)
}

// splitKey separates the key at the start of a row's key from what follows it.
func splitKey(row []byte) (k key, rest []byte, ok bool) {
	d := store.NewDecoder(row[1:])
	d.Field()
	rest = d.Rest()
	return row[:len(row)-len(rest)], rest, d.OK() && (row[0] == mutexTag || row[0] == semaphoreTag)
}

func (k key) id() engine.LockID {
	d := store.NewDecoder(k[1:])
	if k[0] == mutexTag {
		return engine.LockID{Kind: engine.KindMutex, Name: string(d.Field())}
	}
	return engine.LockID{Kind: engine.KindSemaphore, Name: string(d.Field())}
}

// keysIn returns the locks that have rows in the buckets, by kind and name.
func keysIn(tx *store.Tx, buckets ...store.Bucket) []key {
	keys := map[string]key{}
	for _, bucket := range buckets {
		for row := range tx.Scan(bucket, nil) {
			if k, _, ok := splitKey(row); ok && keys[string(k)] == nil {
				keys[string(k)] = slices.Clone(k)
			}
		}
	}
	return slices.SortedFunc(maps.Values(keys), func(a, b key) int {
		return cmp.Or(cmp.Compare(a[0], b[0]), cmp.Compare(a.id().Name, b.id().Name))
	})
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

// slots returns the number of slots. A mutex always exists, and has one.
func (k key) slots(tx *store.Tx) (slots int, exists bool) {
	if k[0] == mutexTag {
		return 1, true
	}
	value := tx.Get(semaphoresBucket, k)
	d := store.NewDecoder(value)
	return int(min(d.Uint(), lock.MaxSlots)), value != nil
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
