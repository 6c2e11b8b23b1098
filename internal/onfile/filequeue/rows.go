package filequeue

import (
	"encoding/binary"

	"github.com/rlitego/rlite-go/internal/store"
)

// docs/file-format.md gives the rows of these buckets.
const (
	queuesBucket store.Bucket = "queues"      // name to record
	itemsBucket  store.Bucket = "queue.items" // a list for each part of a queue
	partsBucket  store.Bucket = "queue.parts" // id and first item to a part that is not yet being read
	looseBucket  store.Bucket = "queue.loose" // id to the owner of lists that are in no queue
	runsBucket   store.Bucket = "queue.runs"  // id, owner, token and first item to a run's count
	asideBucket  store.Bucket = "queue.aside" // id and item number to an item that was reserved
)

const closedFlag = 1

var be = binary.BigEndian

// A record is a queue's row. The counters are not in it, since they follow from
// the ends of the list: a Put or a Get by the same process as the last one does
// not write it.
type record struct {
	id, bound, flags   uint64
	producer, consumer []byte
	reservedBytes      uint64
	runs               []run // the latest few; the others are in runsBucket

	front, back part     // the parts that are read and appended to
	holders     []holder // of the runs in runsBucket
	settling    settlement
}

// A part is a list with consecutive items of a queue. A queue starts as one part, whose list
// has the queue's id. A large batch is written to a list of its own, which then becomes the
// next part in one small step.
type part struct {
	list         uint64
	first, bytes uint64 // how many items and bytes were put before it
}

// A holder counts the items that an owner has in runsBucket. Those of owner 0 are free.
type holder struct {
	owner store.Owner
	count uint64
}

// A settlement is the end of a reservation, decided but not yet carried out. Its token is 0
// if there is none.
type settlement struct {
	owner   store.Owner
	token   uint64
	confirm uint64 // how many items are still to be consumed; the others are freed
}

// A run is consecutive items that Reserve has moved out of the list, so that a slow holder
// does not keep the list from being trimmed. The items can be taken again when the owner
// is 0 or dead, so a holder's death needs no sweep.
type run struct {
	first, count uint64
	owner        store.Owner
	token        uint64
}

func (r run) held(tx *store.Tx) bool { return r.owner != 0 && tx.Alive(r.owner) }

func (r *record) closed() bool { return r.flags&closedFlag != 0 }

func (r *record) reservedCount() (n uint64) {
	for _, run := range r.runs {
		n += run.count
	}
	for _, h := range r.holders {
		n += h.count
	}
	return n
}

func (r *record) append(dst []byte) []byte {
	dst = store.AppendUints(dst, r.id, r.bound, r.flags)
	dst = store.AppendField(store.AppendField(dst, r.producer), r.consumer)
	dst = store.AppendUints(dst, r.reservedBytes, uint64(len(r.runs)))
	for _, run := range r.runs {
		dst = store.AppendUints(dst, run.first, run.count, uint64(run.owner), run.token)
	}
	if r.back.list == r.id && len(r.holders) == 0 && r.settling.token == 0 {
		return dst
	}
	dst = store.AppendUints(dst, r.front.list, r.front.first, r.front.bytes, r.back.list, r.back.first, r.back.bytes)
	dst = store.AppendUints(dst, uint64(r.settling.owner), r.settling.token, r.settling.confirm, uint64(len(r.holders)))
	for _, h := range r.holders {
		dst = store.AppendUints(dst, uint64(h.owner), h.count)
	}
	return dst
}

func (r *record) parse(name string, value []byte) error {
	d := store.NewDecoder(value)
	*r = record{id: d.Uint(), bound: d.Uint(), flags: d.Uint(), producer: d.Field(), consumer: d.Field(), reservedBytes: d.Uint(), runs: r.runs[:0]}
	for n := d.Uint(); n > 0 && d.OK(); n-- {
		r.runs = append(r.runs, run{first: d.Uint(), count: d.Uint(), owner: store.Owner(d.Uint()), token: d.Uint()})
	}
	r.front.list, r.back.list = r.id, r.id
	if d.More() {
		r.front, r.back = part{d.Uint(), d.Uint(), d.Uint()}, part{d.Uint(), d.Uint(), d.Uint()}
		r.settling = settlement{store.Owner(d.Uint()), d.Uint(), d.Uint()}
		for n := d.Uint(); n > 0 && d.OK(); n-- {
			r.holders = append(r.holders, holder{store.Owner(d.Uint()), d.Uint()})
		}
	}
	if !d.OK() || r.id == 0 {
		return store.Corrupt("the record of the queue %.60q is malformed", name)
	}
	return nil
}

func idKey(id uint64) []byte { return be.AppendUint64(make([]byte, 0, 16), id) }

func itemKey(id, number uint64) []byte { return be.AppendUint64(idKey(id), number) }

func listName(id uint64) store.ListName {
	return store.ListName{Bucket: itemsBucket, Key: string(idKey(id))}
}

func nameOf(key []byte) string {
	d := store.NewDecoder(key)
	return string(d.Field())
}

func ownerKey(id uint64, owner store.Owner) []byte { return itemKey(id, uint64(owner)) }

func tokenKey(id uint64, owner store.Owner, token uint64) []byte {
	return be.AppendUint64(ownerKey(id, owner), token)
}

func runKey(id uint64, r run) []byte { return be.AppendUint64(tokenKey(id, r.owner, r.token), r.first) }

func parseRun(key, value []byte) (run, error) {
	d := store.NewDecoder(value)
	if count := d.Uint(); len(key) == 32 && count > 0 && d.OK() {
		return run{owner: store.Owner(be.Uint64(key[8:])), token: be.Uint64(key[16:]), first: be.Uint64(key[24:]), count: count}, nil
	}
	return run{}, store.Corrupt("%s lacks a row, or has the malformed row %x", runsBucket, key)
}

func parsePart(key, value []byte) (part, error) {
	d := store.NewDecoder(value)
	if list, bytes := d.Uint(), d.Uint(); len(key) == 16 && d.OK() {
		return part{list: list, first: be.Uint64(key[8:]), bytes: bytes}, nil
	}
	return part{}, store.Corrupt("%s lacks a row, or has the malformed row %x", partsBucket, key)
}
