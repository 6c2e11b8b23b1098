package filequeue

import (
	"encoding/binary"

	"github.com/rlitego/rlite-go/internal/store"
)

// docs/file-format.md gives the rows of these buckets.
const (
	queuesBucket   store.Bucket = "queues"      // name to record
	itemsBucket    store.Bucket = "queue.items" // a list for each queue's id
	reservedBucket store.Bucket = "queue.aside" // id and item number to an item that was reserved
)

const closedFlag = 1

// A record is a queue's row. The counters are not in it, since they follow from
// the ends of the list: a Put or a Get by the same process as the last one does
// not write it. Its slices are valid for one transaction.
type record struct {
	id, bound, flags   uint64
	producer, consumer []byte
	reservedBytes      uint64
	runs               []run // in the order of their items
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
	return n
}

func (r *record) append(dst []byte) []byte {
	dst = store.AppendUints(dst, r.id, r.bound, r.flags)
	dst = store.AppendField(store.AppendField(dst, r.producer), r.consumer)
	dst = store.AppendUints(dst, r.reservedBytes, uint64(len(r.runs)))
	for _, run := range r.runs {
		dst = store.AppendUints(dst, run.first, run.count, uint64(run.owner), run.token)
	}
	return dst
}

func (r *record) parse(name string, value []byte) error {
	d := store.NewDecoder(value)
	*r = record{id: d.Uint(), bound: d.Uint(), flags: d.Uint(), producer: d.Field(), consumer: d.Field(), reservedBytes: d.Uint()}
	for n := d.Uint(); n > 0 && d.OK(); n-- {
		r.runs = append(r.runs, run{first: d.Uint(), count: d.Uint(), owner: store.Owner(d.Uint()), token: d.Uint()})
	}
	if !d.OK() || r.id == 0 {
		return store.Corrupt("the record of the queue %.60q is malformed", name)
	}
	return nil
}

func idKey(id uint64) []byte { return binary.BigEndian.AppendUint64(make([]byte, 0, 16), id) }

func reservedKey(id, number uint64) []byte { return binary.BigEndian.AppendUint64(idKey(id), number) }

func listName(id uint64) store.ListName {
	return store.ListName{Bucket: itemsBucket, Key: string(idKey(id))}
}

func nameOf(key []byte) string {
	d := store.NewDecoder(key)
	return string(d.Field())
}
