package index

import (
	"bytes"
	"slices"

	"github.com/tidwall/btree"

	"github.com/rlitego/rlite-go/internal/store/codec"
)

// A table is one layer's changes to one map.
type table struct {
	layer *layer
	rows  *btree.BTreeG[row]
	hint  btree.PathHint // most keys are near the last one
	watch *Watch         // of the map, or nil
	probe []byte         // the key that is being searched for

	// Often one row changes again and again, or a map's only row comes and goes. So the latest
	// change goes into rows only when another is made, or a scan begins.
	latest  row // or the zero row
	unsaved bool
}

// A row is a key and a value in the segment. A zero key stands for the table's probe, and
// a zero value for a row that has been deleted.
type row struct{ key, value span }

func (r row) deleted() bool { return r.value.at == 0 }

// cost allows for half-empty pages, and for the copy that bbolt makes of a changed one.
func (r row) cost() int64 {
	if r.key.at == 0 || r.deleted() {
		return 0
	}
	return 3 * int64(r.key.len()+r.value.len()+32)
}

func newTable(y *layer) *table {
	t := &table{layer: y}
	less := func(a, b row) bool { return bytes.Compare(t.key(a), t.key(b)) < 0 }
	t.rows = btree.NewBTreeGOptions(less, btree.Options{NoLocks: true, Degree: 12})
	return t
}

func (t *table) key(r row) []byte {
	if r.key.at == 0 {
		return t.probe
	}
	return t.layer.log[r.key.at : r.key.at+r.key.size]
}

// public returns r for the callers of this package. A deleted row has a nil value.
func (t *table) public(r row) Row {
	log := t.layer.log
	if r.deleted() {
		return Row{Key: r.key.of(log)}
	}
	return Row{Key: r.key.of(log), Value: r.value.of(log), Body: r.value.body(log)}
}

func (t *table) get(key []byte) (r row, ok bool) {
	switch {
	case t == nil:
	case t.isLatest(key):
		return t.latest, true
	case t.rows.Len() > 0:
		t.probe = append(t.probe[:0], key...)
		r, ok = t.rows.GetHint(row{}, &t.hint)
	}
	return r, ok
}

func (t *table) isLatest(key []byte) bool {
	return t.latest.key.at != 0 && bytes.Equal(t.key(t.latest), key)
}

func (t *table) save() {
	if t.unsaved {
		t.rows.SetHint(t.latest, &t.hint)
		t.unsaved = false
	}
}

// set records a change, and returns the one that it replaces.
func (t *table) set(r row) (old row) {
	if t.isLatest(t.key(r)) {
		old, t.unsaved = t.latest, true
	} else if t.save(); t.rows.Len() == 0 {
		t.unsaved = true
	} else {
		old, _ = t.rows.SetHint(r, &t.hint)
	}
	t.latest = r
	return old
}

// forget removes the change with r's key, unless that is a deletion, and returns it.
func (t *table) forget(r row) (old row) {
	if t.rows.Len() == 0 && t.isLatest(t.key(r)) && !t.latest.deleted() {
		old, t.latest, t.unsaved = t.latest, row{}, false
		return old
	}
	t.save()
	t.latest = row{}
	if old, _ = t.rows.GetHint(r, &t.hint); !old.deleted() {
		t.rows.DeleteHint(r, &t.hint)
	}
	return old
}

// seek returns the first row after key, or at it unless after is set.
func (t *table) seek(key []byte, after bool) (found Row) {
	t.save()
	t.probe = append(t.probe[:0], key...)
	t.rows.AscendHint(row{}, func(r row) bool {
		if after && bytes.Equal(t.key(r), key) {
			return true
		}
		found = t.public(r)
		return false
	}, &t.hint)
	return found
}

func (x *Index) applyRow(y *layer, op uint64, d *codec.Decoder) bool {
	bucket, r := d.Field(), row{key: readSpan(d, false)}
	if op == opPut || op == opPutRef {
		r.value = readSpan(d, op == opPutRef)
	}
	if len(bucket) == 0 || r.key.size == 0 || !d.OK() {
		return false
	}
	t, ok := y.tables[Bucket(bucket)]
	if !ok {
		if t = newTable(y); y.tables == nil {
			y.tables = map[Bucket]*table{}
		}
		y.tables[Bucket(bucket)], t.watch = t, x.watches[Bucket(bucket)]
	}
	t.watch.note(t.key(r))
	if op == opDelete {
		y.deletions++
	}
	var old row
	if op != opForget {
		old = t.set(r)
	} else {
		old = t.forget(r)
	}
	if g := x.gaps[Bucket(bucket)]; g != nil {
		if g.version++; !r.deleted() {
			g.fill(t.key(r))
		}
	}
	added := r.cost() - old.cost()
	y.durable, y.cost, x.cost = true, y.cost+added, x.cost+added
	return true
}

// gaps are ranges of one map's keys in which a scan found many deleted rows and no other.
// Later scans jump over them, so that taking rows from the front one by one does not turn
// quadratic.
type gaps struct {
	all []gap
	// version is the map's, counted on by each change that the index has applied. So it is off if a
	// segment came and went unseen.
	version uint64
	changes uint64 // of the index, when version was last compared
}

// gapsOf returns the gaps of a map, or nil.
func (tx *Tx) gapsOf(bucket Bucket) *gaps {
	g := tx.x.gaps[bucket]
	if g != nil && g.changes != tx.x.changes {
		if g.changes = tx.x.changes; g.version != tx.Version(bucket) {
			delete(tx.x.gaps, bucket)
			return nil
		}
	}
	return g
}

// A gap has no rows from the key first up to, but not including, the key end.
type gap struct{ first, end []byte }

const (
	maxGaps  = 32
	leastGap = 16 // deleted rows
)

// skip returns the end of the gap that key is in, or nil.
func (g *gaps) skip(key []byte) []byte {
	if g != nil {
		for _, gap := range g.all {
			if gap.has(key) {
				return gap.end
			}
		}
	}
	return nil
}

func (g gap) has(key []byte) bool {
	return bytes.Compare(g.first, key) <= 0 && bytes.Compare(key, g.end) < 0
}

// fill notes that there is now a row with a key.
func (g *gaps) fill(key []byte) {
	for i, gap := range g.all {
		if gap.has(key) {
			g.all[i].end = bytes.Clone(key)
		}
	}
}

func (tx *Tx) addGap(bucket Bucket, first, end []byte) {
	g, added := tx.gapsOf(bucket), gap{bytes.Clone(first), bytes.Clone(end)}
	if g == nil {
		g = &gaps{version: tx.Version(bucket), changes: tx.x.changes}
		tx.x.gaps[bucket] = g
	}
	g.all = slices.DeleteFunc(g.all, func(old gap) bool { return added.has(old.first) })
	g.all = append(g.all[max(0, len(g.all)-maxGaps+1):], added)
}
