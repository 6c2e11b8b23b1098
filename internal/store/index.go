package store

import (
	"github.com/rlitego/rlite-go/internal/journal"
)

// The operations in a record. Lists and groups are numbered within one log, in
// the order of their opBind and opGroup.
const (
	opPut    = 1 + iota // bucket, key, value
	opForget            // bucket, key: delete a row that is only in the log
	opDelete            // bucket, key: delete a row that is in bbolt
	opBind              // bucket, key, slot+1 or 0, head, tail
	opGroup             // count, then for each: list, prefix
	opFanOut            // group, body
	opAppend            // list, entry
	opTrim              // list, head
	opDrop              // list
)

// An index is one handle's digest of the log: all that has changed since the
// state base. It points into the log and copies little.
type index struct {
	log   []byte
	epoch uint32 // of the log, or 0 if the index must be rebuilt
	stamp uint64 // counts resets: what was derived from an earlier index is stale
	base  journal.Stamp
	at    journal.Cursor

	tables map[Bucket]*table
	lists  map[ListName]*List
	bound  []*List
	groups [][]member

	durable bool   // the log holds more than entries for inboxes
	entries int    // in all lists
	volume  uint64 // bytes appended to all lists since the backlog was last weighed
}

// A span is a place in the log.
type span struct{ at, size uint32 }

func (s span) of(log []byte) []byte { return log[s.at : s.at+s.size : s.at+s.size] }

// An entry of a list is a prefix of its own and a body that lists may share.
type entry struct{ prefix, body span }

func (e entry) size() int { return int(e.prefix.size + e.body.size) }

type member struct {
	list   *List
	prefix span
}

func (x *index) reset(log []byte, base journal.Stamp, at journal.Cursor) {
	if x.lists == nil {
		x.tables, x.lists = map[Bucket]*table{}, map[ListName]*List{}
	}
	clear(x.tables)
	for name, l := range x.lists {
		// Lists in steady use keep their memory.
		if !l.known || cap(l.entries) > 4*len(l.entries)+1024 {
			delete(x.lists, name)
		}
		l.known, l.bound, l.dropped, l.entries, l.chunk = false, false, false, l.entries[:0], chunk{}
	}
	clear(x.bound)
	*x = index{log: log, stamp: x.stamp + 1, base: base, at: at, tables: x.tables, lists: x.lists, bound: x.bound[:0]}
}

// replay applies the valid records of log that follow x.at.
func (x *index) replay(log []byte) error {
	for {
		start, ok := x.at.Next(log)
		if !ok {
			return nil
		}
		if !x.apply(start, x.at.Offset) {
			return Corrupt("the journal's record at %d makes no sense", start)
		}
	}
}

// catchUp brings the index up to the tail, with or without the write lock. It
// reports false if the log is being restarted. The caller holds s.mu.
func (s *Store) catchUp() (bool, error) {
	x, tail := &s.index, s.j.Tail()
	var err error
	if x.epoch != tail.Epoch() {
		var base journal.Stamp
		var at journal.Cursor
		if base, at, err = journal.ReadLabel(s.j.Log()); err != nil {
			err = Corrupt("%v", err)
		}
		x.reset(s.j.Log(), base, at)
		x.epoch = tail.Epoch()
	}
	if err == nil && x.at.Offset != tail.Offset() {
		if err = x.replay(x.log[:min(int(tail.Offset()), len(x.log))]); err == nil && x.at.Offset != tail.Offset() {
			err = Corrupt("the journal's record at %d fails its checksum; close the database in every process and open it again to keep the earlier ones", x.at.Offset)
		}
	}
	if intact := tail.Epoch() != 0 && s.j.Intact(tail.Epoch()); !intact {
		x.epoch = 0
		return false, nil
	}
	if err != nil {
		x.epoch = 0
	}
	return err == nil, err
}

// apply applies the operations in x.log[start:end]. They may be garbage, if the
// log is being overwritten, so it trusts nothing.
func (x *index) apply(start, end uint32) bool {
	d := Decoder{data: x.log[:end], at: int(start)}
	for d.More() {
		switch op := d.Uint(); op {
		case opFanOut:
			group, body := d.Uint(), d.span()
			if group >= uint64(len(x.groups)) {
				return false
			}
			x.fanOut(x.groups[group], body)
		case opAppend:
			l, body := x.numbered(&d), d.span()
			x.fanOut([]member{{list: l}}, body)
		case opTrim:
			l, head := x.numbered(&d), d.Position()
			if !l.head.upTo(head) || !head.upTo(l.tail) {
				return false
			}
			l.head, x.durable = head, true
		case opDrop:
			l := x.numbered(&d)
			l.head, l.dropped, x.durable = l.tail, true, true
		case opPut, opForget, opDelete:
			bucket, key := d.Field(), d.Field()
			if len(bucket) == 0 || len(key) == 0 {
				return false
			}
			t, ok := x.tables[Bucket(bucket)]
			if !ok {
				t = newTable()
				x.tables[Bucket(bucket)] = t
			}
			if x.durable = true; op == opPut {
				t.put(key, d.Field())
			} else {
				t.delete(key, op == opDelete)
			}
		case opBind:
			l := x.list(ListName{Bucket: Bucket(d.Field()), Key: string(d.Field()), slot: uint32(d.Uint())})
			head, tail := d.Position(), d.Position()
			if l.bound || !head.upTo(tail) || l.name.Bucket == "" {
				return false
			}
			l.known, l.bound, l.number = true, true, uint64(len(x.bound))
			l.head, l.base, l.tail = head, tail, tail
			x.bound = append(x.bound, l)
			x.durable = x.durable || !l.name.isInbox()
		case opGroup:
			group := make([]member, min(d.Uint(), uint64(end-start)))
			for i := 0; i < len(group) && d.OK(); i++ {
				group[i] = member{list: x.numbered(&d), prefix: d.span()}
			}
			x.groups = append(x.groups, group)
		default:
			return false
		}
	}
	return d.OK()
}

func (x *index) fanOut(group []member, body span) {
	var volume uint64
	for _, m := range group {
		l, size := m.list, uint64(frameSize+m.prefix.size+body.size)
		l.entries = append(l.entries, entry{prefix: m.prefix, body: body})
		l.tail.Seq++
		l.tail.Off += size
		l.dropped = false
		volume += size
	}
	x.entries += len(group)
	x.volume += volume
}

// numbered reads a list's number. A wrong one spoils d and gives a spare list.
func (x *index) numbered(d *Decoder) *List {
	n := d.Uint()
	if n >= uint64(len(x.bound)) {
		d.bad = true
		return new(List)
	}
	return x.bound[n]
}

func (x *index) list(name ListName) *List {
	l, ok := x.lists[name]
	if !ok {
		l = &List{name: name}
		x.lists[name] = l
	}
	return l
}
