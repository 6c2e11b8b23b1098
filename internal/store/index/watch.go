package index

// A Watch tells a cache which rows of a map have changed, so that it need not forget the
// others.
type Watch struct {
	bucket  Bucket
	keys    []string // one for each change since version
	bytes   int
	version uint64
	valid   bool // keys may have every change
}

// maxWatchBytes bounds what a Watch collects while nobody asks.
const maxWatchBytes = 4 << 20

// Watch returns the one Watch of a map.
func (tx *Tx) Watch(bucket Bucket) *Watch {
	x := tx.x
	if x.watches[bucket] == nil {
		x.watches[bucket] = &Watch{bucket: bucket}
		for _, y := range x.layers {
			if t := y.tables[bucket]; t != nil {
				t.watch = x.watches[bucket]
			}
		}
	}
	return x.watches[bucket]
}

func (w *Watch) note(key []byte) {
	if w == nil || !w.valid {
		return
	}
	if w.bytes += len(key) + 32; w.bytes > maxWatchBytes {
		w.valid, w.keys = false, nil
		return
	}
	w.keys = append(w.keys, string(key))
}

// Changed returns the keys of the rows that have changed since the last call, some perhaps
// repeatedly. If it cannot tell, as at the first call, ok is false. The slice is valid until
// the next change.
func (tx *Tx) Changed(w *Watch) (keys []string, ok bool) {
	// Each change adds one to the version. So the sum is off if a segment came and went unseen.
	version := tx.Version(w.bucket)
	keys, ok = w.keys, w.valid && version == w.version+uint64(len(w.keys))
	w.keys, w.bytes, w.version, w.valid = w.keys[:0], 0, version, true
	return keys, ok
}
