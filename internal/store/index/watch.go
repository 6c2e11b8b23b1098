package index

import "sync/atomic"

// A Watch tells a cache which rows of a map have changed, so that it need not forget the
// others.
type Watch struct {
	next    *Watch   // of the same map
	keys    []string // one for each change since version
	bytes   int
	version uint64
	current *atomic.Uint64 // the map's version
	valid   bool           // keys may have every change
}

// maxWatchBytes bounds what a Watch collects while nobody asks.
const maxWatchBytes = 4 << 20

// Watch returns a new Watch of a map. It lasts as long as the index.
func (tx *Tx) Watch(bucket Bucket) *Watch {
	x := tx.x
	w := &Watch{current: tx.version(bucket), next: x.watches[bucket]}
	x.watches[bucket] = w
	for _, y := range x.layers {
		if t := y.tables[bucket]; t != nil {
			t.watch = w
		}
	}
	return w
}

// note tells all watches of a map, from w on, of a change.
func (w *Watch) note(key []byte) {
	for ; w != nil; w = w.next {
		if !w.valid {
			continue
		}
		if w.bytes += len(key) + 32; w.bytes > maxWatchBytes {
			w.valid, w.keys = false, nil
		} else {
			w.keys = append(w.keys, string(key))
		}
	}
}

// Unchanged reports whether the map is as it was at the last call of [Tx.Changed].
func (w *Watch) Unchanged() bool { return w != nil && w.current.Load() == w.version }

// Changed returns the keys of the rows that have changed since the last call, some perhaps
// repeatedly. If it cannot tell, as at the first call, ok is false. The slice is valid until
// the next change.
func (tx *Tx) Changed(w *Watch) (keys []string, ok bool) {
	// Each change adds one to the version. So the sum is off if a segment came and went unseen.
	version := w.current.Load()
	keys, ok = w.keys, w.valid && version == w.version+uint64(len(w.keys))
	w.keys, w.bytes, w.version, w.valid = w.keys[:0], 0, version, true
	return keys, ok
}
