package store

import (
	"github.com/rlitego/rlite-go/internal/store/codec"
	"github.com/rlitego/rlite-go/internal/store/journal"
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

// An index is one handle's in-memory summary of the log: all that has changed since
// the state base. It points into the log and copies little.
type index struct {
	log    []byte
	epoch  uint32 // of the log, or 0 if the index must be rebuilt
	resets uint64 // counts resets: what was derived from an earlier index is stale
	base   journal.Stamp
	at     journal.Cursor

	tables        map[Bucket]*table
	lists         map[ListName]*List
	bound         []*List
	groups        []*group
	bodies        []span
	pendingFanOut pendingFanOut

	durable bool   // the log holds more than entries for inboxes
	runs    int    // the number of runs in all lists
	volume  uint64 // bytes appended to all lists since makeRoom last measured the backlog
}

// reset empties the index, for a log that continues base and whose records start at
// at.
func (x *index) reset(log []byte, base journal.Stamp, at journal.Cursor) {
	if x.lists == nil {
		x.tables, x.lists = map[Bucket]*table{}, map[ListName]*List{}
	}
	clear(x.tables)
	for name, l := range x.lists {
		// Lists in steady use keep their memory.
		if !l.known || cap(l.runs) > 4*len(l.runs)+1024 {
			delete(x.lists, name)
		}
		l.known, l.bound, l.dropped, l.runs, l.chunk = false, false, false, l.runs[:0], chunk{}
	}
	clear(x.bound)
	*x = index{log: log, resets: x.resets + 1, base: base, at: at, tables: x.tables, lists: x.lists, bound: x.bound[:0], bodies: x.bodies[:0]}
}

// replay applies the valid records of log that follow x.at.
func (x *index) replay(log []byte) error {
	defer x.flushPending()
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

// apply applies the operations in x.log[start:end], and reports whether they were
// valid. They may be garbage if the log is being overwritten, so it checks every
// value. The caller then calls flushPending.
func (x *index) apply(start, end uint32) bool {
	d := codec.NewDecoderAt(x.log[:end], int(start))
	for d.More() {
		op := d.Uint()
		if op == opFanOut {
			group, body := d.Uint(), readSpan(&d)
			if group >= uint64(len(x.groups)) {
				return false
			}
			x.fanOut(x.groups[group], body)
			continue
		}
		switch x.flushPending(); op {
		case opAppend:
			l, body := x.numbered(&d), readSpan(&d)
			x.bodies = append(x.bodies, body)
			x.extend(&member{list: l}, 1, uint64(body.size))
		case opTrim:
			l, head := x.numbered(&d), d.Position()
			if !l.head.UpTo(head) || !head.UpTo(l.tail) {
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
			if l.bound || !head.UpTo(tail) || l.name.Bucket == "" {
				return false
			}
			l.known, l.bound, l.number = true, true, uint64(len(x.bound))
			l.head, l.base, l.tail = head, tail, tail
			x.bound = append(x.bound, l)
			x.durable = x.durable || !l.name.isInbox()
		case opGroup:
			g := &group{members: make([]member, min(d.Uint(), uint64(end-start)))}
			for i := 0; i < len(g.members) && d.OK(); i++ {
				l := x.numbered(&d)
				g.members[i], g.repeats = member{list: l, prefix: readSpan(&d)}, g.repeats || l.group == g
				l.group = g
			}
			x.groups = append(x.groups, g)
		default:
			return false
		}
	}
	return d.OK()
}

// numbered reads a list's number and returns that list. For an unknown number it fails
// d and returns a dummy list.
func (x *index) numbered(d *Decoder) *List {
	n := d.Uint()
	if n >= uint64(len(x.bound)) {
		d.Fail()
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
